"""Association, shared maps, odometry and pole extraction, each alone."""

import numpy as np
import pytest

from estimation_nodes.readings import Scan
from estimation_nodes.slam.landmarks import LandmarkSettings, PoleSettings
from estimation_nodes.slam.landmarks.association import choose_pairs
from estimation_nodes.slam.landmarks.calibration import ODOMETRY_TERMS, Calibration
from estimation_nodes.slam.landmarks.odometry import OdometryTrack
from estimation_nodes.slam.landmarks.poles import find_poles
from estimation_nodes.slam.landmarks.shared_maps import COVARIANCE, MAX_SLOTS, SharedMaps, own_leaf


def test_pairs_are_chosen_so_that_one_shift_explains_them_all():
    landmarks = np.array([[0.0, 0.0], [1.0, 0.0], [2.0, 0.0]])
    sightings = landmarks + np.array([0.9, 0.0])  # Two of them are nearest to the wrong landmark.
    pairs = np.array([(seen, row) for seen in range(3) for row in range(3)])
    innovations = (sightings[pairs[:, 0]] - landmarks[pairs[:, 1]]).ravel()
    spread = np.kron(np.ones((9, 9)), np.eye(2)) + 1e-3 * np.eye(18)
    assert pairs[choose_pairs(pairs, innovations, spread, 16.0)].tolist() == [
        [0, 0],
        [1, 1],
        [2, 2],
    ]


def test_shared_maps_behave_as_separate_copies():
    random, maps, copies = np.random.default_rng(0), SharedMaps(6), np.zeros((6, 40))
    slots = np.append(random.choice(MAX_SLOTS - 1, 39, replace=False), MAX_SLOTS - 1)
    for turn in range(2000):
        if turn % 7 == 0:
            ancestors = random.integers(0, 6, 6)
            maps.copy(ancestors)
            copies = copies[ancestors]
        particle, index = random.integers(6), random.integers(40)
        maps.reserve(1)
        maps.store[1][own_leaf(maps.store, particle, slots[index]), 0] += turn
        copies[particle, index] += turn
    assert np.array_equal([maps.leaves_of(each, slots)[:, 0] for each in range(6)], copies)
    assert len(maps.store[1]) < 500  # Garbage does not pile up.


def test_particles_share_a_landmark_until_one_changes_it():
    maps = SharedMaps(100)
    maps.fill(np.ones((1000, COVARIANCE + 4)))
    maps.reserve(2)
    used = maps.store[2].copy()
    assert used[1] == 1001
    own_leaf(maps.store, 7, 500)
    own_leaf(maps.store, 7, 500)
    assert (maps.store[2] - used).tolist() == [5, 1]


def test_odometry_follows_an_arc_however_few_its_rows():
    track = OdometryTrack()
    track.append(0.0, 0.0, 0.0, 0.0)
    track.append(4.0, 2.0 * np.pi, 0.0, np.pi)
    motion = track.motion(0.0, 2.0, Calibration(LandmarkSettings()))
    assert motion.step == pytest.approx((2.0, 2.0, np.pi / 2), abs=2e-3)


def test_the_motions_slopes_are_its_derivatives():
    track, calibration = OdometryTrack(), Calibration(LandmarkSettings())
    for time in np.arange(0.0, 6.0, 0.02):
        track.append(time, 0.02 + 0.01 * np.sin(time), 0.003, 0.01 * np.cos(0.5 * time) + 0.012)
    motion = track.motion(1.0, 4.0, calibration)
    for term in range(ODOMETRY_TERMS):
        calibration.terms = 1e-5 * np.eye(len(calibration.terms))[term]
        change = np.subtract(track.motion(1.0, 4.0, calibration).step, motion.step) / 1e-5
        assert motion.slopes[:, term] == pytest.approx(change, abs=0.03)


def scan_of(poles, first=-np.pi, count=1440):
    """Cylinders (x, y, radius) in front of a wall at y = 6."""
    increment = 2 * np.pi / 1440
    rays = np.exp(1j * (first + increment * np.arange(count)))
    ranges = np.where(rays.imag > 0.1, 6.0 / rays.imag.clip(min=0.1), np.inf)
    for x, y, radius in poles:
        centre = complex(x, y) / rays
        hit = (abs(centre.imag) < radius) & (centre.real > 0)
        ranges[hit] = np.minimum(
            ranges[hit], centre.real[hit] - np.sqrt(radius**2 - centre.imag[hit] ** 2)
        )
    return Scan(0, "laser", first, increment, 0.1, 30.0, ranges.astype(np.float32))


def centres(scan):
    found = find_poles(scan, PoleSettings())
    return np.sort_complex(found.ranges * np.exp(1j * found.bearings))


def test_poles_are_found_at_their_centres_also_across_the_seam():
    scan = scan_of([(-4.0, 0.0, 0.2), (1.0, 3.0, 0.1), (5.0, -5.0, 0.3)])
    assert centres(scan) == pytest.approx([-4.0, 1 + 3j, 5 - 5j], abs=0.03)


def test_walls_wide_things_and_hidden_or_cut_poles_are_no_poles():
    scan = scan_of(
        [(3.0, -3.0, 0.8), (2.0, 0.0, 0.1), (5.0, 0.3, 0.2), (0.0, -3.0, 0.2)], -np.pi / 2, 1000
    )
    scan.ranges[[700, 720, 730]] = np.inf, np.inf, np.nan  # Dark patches on the wall.
    assert centres(scan) == pytest.approx([2.0], abs=0.03)
    scan.ranges[:] = np.nan
    assert not len(centres(scan))
