"""The built-in simulator: a robot with every sensor, in a world with walls, poles and people."""

from estimation_nodes.sim.settings import SimSettings, scenario
from estimation_nodes.sim.simulator import Simulator

__all__ = ["SimSettings", "Simulator", "scenario"]
