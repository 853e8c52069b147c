"""Compile or load the kernels before real scans arrive."""

from dataclasses import replace

import numpy as np

from estimation_nodes.geometry.se3 import planar_to_pose
from estimation_nodes.localization.localizer import Localizer
from estimation_nodes.localization.settings import (
    LocalizerSettings,
    ParticleSettings,
    StartSettings,
)
from estimation_nodes.readings import GridMap, Scan


def warm_up(settings: LocalizerSettings) -> None:
    """Localise for a moment in a small round room, with the models that `settings` choose."""
    radii = np.hypot(*(np.mgrid[:50, :50] - 24.5))
    room = GridMap(0, "", 0.1, (-2.5, -2.5, 0.0), np.where(radii > 20, 100, 0).astype(np.int8))
    trial = LocalizerSettings(
        motion=settings.motion,
        laser=replace(settings.laser, laser_min_range=-1.0, laser_max_range=-1.0),
        particles=ParticleSettings(min_particles=10, max_particles=10),
        start=StartSettings(global_start=True),
    )
    localizer, body = Localizer(trial, room), trial.base_frame_id
    for stamp in (1, 2):
        localizer.transforms.add("odom", body, planar_to_pose((0.0, 0.0, 0.1 * stamp)), stamp)
        localizer.add("scan", Scan(stamp, body, 0.0, 0.1, 0.1, 10.0, np.full(60, 2.0, np.float32)))
