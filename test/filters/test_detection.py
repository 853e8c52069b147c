import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from support.filter_cases import close

from estimation_nodes import filters


def test_the_threshold_has_the_least_expected_cost():
    rng, costs = np.random.default_rng(0), np.array([[0, 10], [1, 0.5]])
    present = rng.random(200_000) < 0.2
    ratios = 2 * (2 * present + rng.normal(size=len(present))) - 2
    close(filters.bayes_threshold(0.2, costs), np.log(0.8 / (0.2 * 9.5)))
    decisions = [
        filters.likelihood_ratio_test(ratios + bias, 0.2, costs) for bias in (0, -0.5, 0.5)
    ]
    assert np.argmin([costs[1 * decided, 1 * present].mean() for decided in decisions]) == 0


def test_in_white_noise_the_matched_filter_correlates():
    template, samples = np.array([1, 2j, -1]), np.random.default_rng(1).normal(size=20)
    close(
        filters.MatchedFilter(template).run(samples), scipy.signal.correlate(samples, template)[:20]
    )


def test_in_colored_noise_it_whitens_and_keeps_its_false_alarm_rate():
    template, r = np.sin(np.arange(12.0)), 0.9 ** np.arange(12) / 0.19
    one = filters.MatchedFilter(template, r)
    peak = one.run(template)[-1]
    close([peak, one.log_ratio(peak)], [one.snr, one.snr / 2])
    assert one.snr > 1.2 * (template @ template) ** 2 / (
        template @ scipy.linalg.toeplitz(r) @ template
    )
    output = one.run(filters.shaped_noise(100_000, 1, [1, -0.9], rng=2))
    assert (output > one.threshold(0.02)).mean() == pytest.approx(0.02, rel=0.15)
