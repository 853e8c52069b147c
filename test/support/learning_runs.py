"""Made-up recordings with errors that a model can learn."""

import numpy as np

from estimation_nodes.formats.recording import MemoryRecording
from estimation_nodes.formats.trajectory import Trajectory
from estimation_nodes.readings import SECOND, Imu, Twist

RATE = 20
NOISE = np.diag([1e-3, 1e-3, 1e6, 1e6, 1e6, 1e-3]).ravel()


def skidding_drive(seconds=90, seed=0, faulty=True, pace=1.0):
    """Times, the wheels' speeds and turn rates, and the true poses (n, 3).

    Faulty wheels read 5 % fast and turn 10 % too much, and the body slides outwards in turns.
    """
    rng, times = np.random.default_rng(seed), np.arange(1, seconds * RATE + 1) / RATE
    speed = pace * (0.6 + 0.4 * np.sin(0.5 * times + rng.uniform(0, 6)))
    turn = 0.5 * np.sin(0.31 * times + rng.uniform(0, 6))
    yaw = np.cumsum(turn) / RATE
    steps = speed * (1.0 - 0.1j * turn * faulty) * np.exp(1j * (yaw - turn / RATE / 2)) / RATE
    place, noise = np.cumsum(steps), rng.normal(0, 0.005, (2, len(times)))
    sensed = speed * (1 + 0.05 * faulty) + noise[0], turn * (1 + 0.1 * faulty) + noise[1]
    return 100.0 + times, *sensed, np.column_stack([place.real, place.imag, yaw])


def write_drive(folder, name, **options):
    """`name`.csv and its truth `name`.tum."""
    from estimation_nodes.formats.trajectory_files import write_tum

    times, speed, turn, poses = skidding_drive(**options)
    rows = np.column_stack([times, speed, turn])
    np.savetxt(folder / f"{name}.csv", rows, "%.6f", ",", header="time,v,omega", comments="")
    write_tum(folder / f"{name}.tum", Trajectory.from_planar(stamps_of(times), poses))
    return folder / f"{name}.csv", folder / f"{name}.tum"


def stamps_of(times):
    return np.round(times * SECOND).astype(np.int64)


def wheels(stamp, speed, turn=0.0):
    return Twist(stamp, "base_link", (speed, 0.0, 0.0, 0.0, 0.0, turn), NOISE)


def drive_with_imu(seconds=120):
    """The gyro reads 8 % high, and the compass is off by 0.15 sin(2 yaw). Returns the truth too."""
    times, speed, turn, poses = skidding_drive(seconds, faulty=False)
    stamps, records, noise = stamps_of(times), [], 1e-3 * np.eye(3).ravel()
    for stamp, forward, rate, yaw in zip(stamps.tolist(), speed, turn, poses[:, 2], strict=True):
        half = (yaw + 0.15 * np.sin(2 * yaw)) / 2
        orientation, rates = (0.0, 0.0, np.sin(half), np.cos(half)), (0.0, 0.0, 1.08 * rate)
        imu = Imu(stamp, "base_link", orientation, noise, rates, noise, (0.0,) * 3, -noise * 1e3)
        records += [("/imu", stamp, imu), ("/wheels", stamp, wheels(stamp, forward, rate))]
    return MemoryRecording("drive", records), Trajectory.from_planar(stamps, poses)


def write_circlers(folder, seconds=40):
    """Detections of targets that walk in circles, and their truth."""
    rng, times = np.random.default_rng(0), np.arange(0, seconds, 0.2)
    phases, lanes = rng.uniform(0, 6, (6, 1)), 30.0 * np.arange(6)[:, None]
    places = lanes + 2.0 * np.exp(1j * (0.7 * times + phases))
    true = [
        (t, k, p.real, p.imag)
        for t, row in zip(times, places.T, strict=True)
        for k, p in enumerate(row)
    ]
    true = np.add(true, (100.0, 0, 0, 0))
    seen = true[:, [0, 2, 3]] + rng.normal(0, 0.1, (len(true), 3)) * (0, 1, 1)
    np.savetxt(folder / "seen.csv", seen, "%.4f", ",", header="time,x,y", comments="")
    np.savetxt(folder / "true.csv", true, "%.4f,%d,%.4f,%.4f", header="time,id,x,y", comments="")
    return folder / "seen.csv", folder / "true.csv"
