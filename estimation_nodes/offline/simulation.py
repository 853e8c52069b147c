"""Save a simulated run: the bag, and the truth beside it."""

from array import array
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from estimation_nodes.arrays import FloatArray
from estimation_nodes.errors import LimitError
from estimation_nodes.formats.bag_writer import write_bag
from estimation_nodes.formats.maps import write_map
from estimation_nodes.formats.parameters import write_parameters
from estimation_nodes.formats.recording import Record
from estimation_nodes.formats.table_writer import write_table
from estimation_nodes.formats.trajectory import Trajectory
from estimation_nodes.formats.trajectory_files import write_tum
from estimation_nodes.geometry.se2 import compose, invert, transform_points
from estimation_nodes.readings import Detections
from estimation_nodes.sim import SimSettings, Simulator

DEFAULT_DURATION = 120.0
MAX_STEPS = 10_000_000
# With fewer beams on a person, no detector can tell them from noise.
VISIBLE_BEAMS = 3


def save_simulation(
    folder: Path, settings: SimSettings, progress: Callable[[int, int], object] | None = None
) -> None:
    """Run the scenario into `folder`, which exists and is empty."""
    simulator = Simulator(settings)
    truth = _Truth(simulator)
    steps = max(1, round((settings.duration or DEFAULT_DURATION) / settings.step))
    if steps > MAX_STEPS:
        raise LimitError(f"'duration' over 'step' is {steps:,} steps; the limit is {MAX_STEPS:,}")

    def sensor_records() -> Iterator[Record]:
        for done in range(steps):
            yield from simulator.run(settings.step)
            truth.note()
            if progress and not done % 100:
                progress(done, steps)

    write_bag(folder / "bag", sensor_records())
    truth.save(folder)
    write_map(folder / "map.yaml", simulator.true_map())
    x, y = simulator.world.landmarks.T
    write_table(folder / "landmarks.csv", {"id": np.arange(len(x)), "x": x, "y": y})
    # Every value is written out, and `clean` is the scenario that adds none.
    write_parameters(
        folder / "params.yaml", {"/**": settings.to_parameters() | {"scenario": "clean"}}
    )


class _Truth:
    """The robot's pose at every step, and the people's places at every scan."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator = simulator
        self._stamps, self._poses = array("q"), array("d")
        self._people_stamps, self._people = array("q"), array("d")
        self.note()

    def note(self) -> None:
        simulator = self._simulator
        self._stamps.append(simulator.stamp)
        self._poses.extend(simulator.robot.pose)
        if people := simulator.true_people():
            self._people_stamps.extend([people.stamp] * len(people.positions))
            self._people.extend(self._rows(people).ravel())

    def save(self, folder: Path) -> None:
        poses = np.array(self._poses)
        write_tum(folder / "truth.tum", Trajectory.from_planar(np.array(self._stamps), poses))
        stamps, rows = np.array(self._people_stamps), np.array(self._people).reshape(-1, 6)
        ids, visible = rows[:, 0].astype(int), rows[:, 1] >= VISIBLE_BEAMS
        for name, (x, y) in (("people.csv", rows.T[2:4]), ("people_odom.csv", rows.T[4:])):
            write_table(folder / name, {"id": ids, "x": x, "y": y, "visible": visible}, stamps)

    def _rows(self, people: Detections) -> FloatArray:
        """Id, beams, the place in the world, and the place as the wheel odometry has it."""
        world_in_odom = compose(self._simulator.wheels.pose, invert(self._simulator.robot.pose))
        in_odom = transform_points(world_in_odom, people.positions)
        return np.column_stack([people.ids, people.scores, people.positions, in_odom])  # type: ignore[list-item]
