"""Made-up frames, scans and clouds for the tracker's tests."""

import numpy as np

from estimation_nodes.readings import Detections, Scan
from estimation_nodes.tracking import Tracker, TrackerSettings


def stamp(seconds):
    return round((100.0 + seconds) * 1e9)


def tracker_of(*topics, correction=None, **settings):
    settings = {"detection_topics": topics or ("seen",), "fixed_frame": "map", **settings}
    return Tracker(TrackerSettings(**settings), correction)


def frames_of(paths, seconds, rate=10.0, noise=0.1, detected=1.0, clutter=0.0, seed=0):
    """`paths(t)` gives the targets (n, d). Clutter fills a box of 30 m about the origin."""
    random = np.random.default_rng(seed)
    for time in np.arange(round(seconds * rate)) / rate:
        targets = np.array(paths(time), float)
        seen = (targets + random.normal(0, noise, targets.shape))[
            random.random(len(targets)) < detected
        ]
        false = random.uniform(-15, 15, (random.poisson(clutter), targets.shape[1]))
        yield Detections(stamp(time), "map", np.vstack([seen, false]))


def run_frames(tracker, frames, topic="seen"):
    return [tracks for frame in frames for tracks in tracker.add(topic, frame)] + tracker.finish()


def ids_of(results):
    return {number for tracks in results for number in tracks.ids.tolist()}


def scan_of(time, discs, pose=(0.0, 0.0, 0.0), room=6.0, frame="laser"):
    """A scan from `pose` of discs (x, y, radius) in a square room of half-width `room`."""
    angles = pose[2] - np.pi + np.arange(720) * np.pi / 360 + 1e-9
    rays, origin = np.column_stack([np.cos(angles), np.sin(angles)]), np.array(pose[:2])
    ranges = ((np.sign(rays) * room - origin) / rays).min(axis=1)
    for x, y, radius in discs:
        along = rays @ ((x, y) - origin)
        depth = radius**2 - np.sum(((x, y) - origin) ** 2) + along**2
        hit = (depth > 0) & (along > 0)
        ranges[hit] = np.minimum(ranges[hit], along[hit] - np.sqrt(depth[hit]))
    ranges += np.random.default_rng(stamp(time)).normal(0, 0.01, 720)
    return Scan(stamp(time), frame, -np.pi, np.pi / 360, 0.05, 20.0, ranges.astype(np.float32))


def legs_at(x, y):
    return [(x - 0.12, y + 0.12, 0.06), (x + 0.12, y - 0.12, 0.06)]
