import numpy as np
import pytest
import scipy.optimize
import scipy.signal
from support.filter_cases import close, rms

from estimation_nodes import filters
from estimation_nodes.errors import ArgumentError
from estimation_nodes.filters import Spectrum

SAMPLES = np.random.default_rng(0).normal(size=50)


def test_known_answer_of_two_taps():
    one = filters.fir_wiener(0.8 ** np.arange(2), 0.2, 2)
    close([*one.b, one.error], [0.7, 0.2, 0.14])


def test_known_answer_of_the_noncausal_filter():
    def gain(f):
        return filters.noncausal_wiener_gain(1 / (1 + (f / 100) ** 2), 0.1)

    f = np.linspace(0, 1000, 11)
    close(gain(f), 10 / (11 + (f / 100) ** 2))
    half_power = scipy.optimize.brentq(lambda f: gain(f) ** 2 - gain(0) ** 2 / 2, 0, 1000)
    assert half_power == pytest.approx(213.5, abs=0.05)


def test_known_answer_of_the_causal_filter():
    one = filters.causal_wiener(Spectrum.of_filter(1, [1, -0.5], 2.5), Spectrum(1, [0, 1, -0.5]))
    assert (len(one.b), one.a.tolist()) == (1, [1])
    close(one.b, 0.3)


def test_the_causal_filter_is_the_steady_kalman_filter():
    signal = Spectrum.of_filter(1, [1, -0.8], 0.36)
    one = filters.causal_wiener(signal + Spectrum(1), signal)
    close([*one.b, *one.a], [0.375, 1, -0.5])
    kalman = filters.FixedGainFilter(*filters.autoregressive_model(0.8, 0.36, 1), 0)
    close(one.run(SAMPLES), kalman.run(SAMPLES).x[:, 0])


@pytest.mark.parametrize("lead", [-3, 0, 2])
def test_a_long_fir_filter_tends_to_the_causal_one(lead):
    signal, noise = Spectrum.of_filter([1, 0.3], [1, -1.1, 0.5]), Spectrum.of_filter([1, -0.4])
    lags = [np.fft.ifft(part(np.fft.fftfreq(1024))).real[:200] for part in (signal, noise)]
    fir = filters.fir_wiener(*lags, 80, lead=lead)
    close(filters.causal_wiener(signal + noise, signal, lead=lead).run(np.eye(80)[0]), fir.b)


def test_complex_deconvolution_reaches_the_error_that_it_states():
    rng, channel = np.random.default_rng(1), [0.5j, 1, 0.3 - 0.2j]
    s, v = rng.normal(size=(2, 50_000, 2)) @ [1, 1j] / 2**0.5
    one = filters.fir_wiener(1, 0.01, 15, lead=-8, channel=channel)
    estimate = one.run(scipy.signal.lfilter(channel, 1, s) + 0.1 * v)
    assert rms(estimate[8:] - s[:-8]) ** 2 == pytest.approx(one.error, rel=0.05)
    assert one.error < 0.05


@pytest.mark.parametrize("turn", [1.0, np.exp(0.7j)])
def test_the_lattice_equals_the_direct_form(turn):
    r, cross = (0.8 * turn) ** np.arange(5) + np.eye(5)[0], (0.6 * turn) ** np.arange(1, 6)
    lattice, direct = filters.LatticeFilter(r, cross), filters.wiener_hopf(r, cross)
    close(lattice.taps, direct.b)
    found = [*lattice.run(SAMPLES[:40]), *map(lattice.update, SAMPLES[40:])]
    close(found, scipy.signal.lfilter(direct.b, 1, SAMPLES))


def test_the_noncausal_filter_is_the_smoother_away_from_the_ends():
    zs = np.tile(SAMPLES, 4)
    smoothed = filters.KalmanFilter(*filters.autoregressive_model(0.8, 0.36, 1), 0, 1).smooth(zs)
    found = filters.noncausal_wiener(zs, Spectrum.of_filter(1, [1, -0.8], 0.36), 1.0, rate=50)
    close(found[50:150], smoothed.x[50:150, 0])


def test_a_digital_filter_equals_scipy_in_steps_and_in_frequency():
    b, a = scipy.signal.butter(3, 0.2)
    one = filters.DigitalFilter(b, a)
    close(
        [*map(one.update, SAMPLES[:5]), *one.run(SAMPLES[5:])], scipy.signal.lfilter(b, a, SAMPLES)
    )
    close(one.response([0, 3, 20], 100), scipy.signal.freqz(b, a, [0.0, 3.0, 20.0], fs=100)[1])
    assert np.isfinite(one.update(np.nan))


def test_the_spectral_factor_has_minimum_phase():
    b, a, variance = filters.spectral_factor(Spectrum.of_filter([1, 2], [1, -0.5], 3))
    close([*b, *a, variance], [1, 0.5, 1, -0.5, 12])


@pytest.mark.parametrize(
    ("message", "make"),
    [
        ("a is unstable", lambda: Spectrum.of_filter(1, [1, -1.5])),
        ("denominator is zero", lambda: Spectrum(1, [-1, 2, -1])),
        ("spectrum cannot be factored", lambda: filters.spectral_factor(Spectrum([1, 1, 1]))),
        ("spectrum cannot be factored", lambda: filters.spectral_factor(Spectrum(-1))),
        ("observed cannot be", lambda: filters.causal_wiener(Spectrum([0, 1, 0.5]), Spectrum(1))),
        ("autocorrelation is not positive", lambda: filters.wiener_hopf([1, 2], [1, 1])),
        ("signal and noise", lambda: filters.fir_wiener([1, 0.9], 0, 5)),
        ("must not be negative", lambda: filters.noncausal_wiener_gain(1, -1)),
    ],
)
def test_a_bad_spectrum_is_named(message, make):
    with pytest.raises(ArgumentError, match=message):
        make()
