"""People who walk through the world."""

import math
from dataclasses import dataclass

import numpy as np

from estimation_nodes.arrays import FloatArray
from estimation_nodes.sim.route import Follower, Point
from estimation_nodes.sim.settings import PeopleSettings
from estimation_nodes.sim.world import World

BODY_RADIUS = 0.2
_LEG_RADIUS = 0.06
_HALF_HIP = 0.1
_HALF_STEP = 0.2
_STRIDE = 1.3
_PERSONAL_SPACE = 1.3
_REACTION_TIME = 0.4
_STEP = 0.1


@dataclass(slots=True)
class _Person:
    follower: Follower
    speed: float
    x: float
    y: float
    vx: float = 0.0
    vy: float = 0.0
    walked: float = 0.0


class Crowd:
    """Each person heads along a walk and is pushed aside by whoever is near."""

    def __init__(self, settings: PeopleSettings, world: World, random: np.random.Generator) -> None:
        self._legs = settings.shape == "legs"
        self._floor = world.floor
        self._time = self._since = 0.0
        self._people = []
        for index in range(settings.count):
            walk = world.walks[index % len(world.walks)]
            rank = index // len(world.walks)
            start = 3.0 + random.uniform(0.0, 1.5) + 0.382 * rank * walk.length
            speed = settings.speed * random.uniform(0.8, 1.2)
            self._people.append(_Person(Follower(walk, start, 0.6), speed, *walk.point(start)))

    def advance(self, time: float, robot: Point) -> None:
        """Walk on until `time`, in seconds into the run. Velocities change ten times a second."""
        while time >= self._time + _STEP:
            self._time += _STEP
            for person in self._people:
                person.x += person.vx * _STEP
                person.y += person.vy * _STEP
                person.walked += math.hypot(person.vx, person.vy) * _STEP
            for person in self._people:
                self._steer(person, robot)
        self._since = time - self._time

    def positions(self) -> FloatArray:
        """(n, 2) in the world."""
        places = [(p.x + p.vx * self._since, p.y + p.vy * self._since) for p in self._people]
        return np.array(places).reshape(-1, 2)

    def discs(self) -> FloatArray:
        """What a lidar can hit, as (n, parts, 3): x, y and radius of a body or of two legs."""
        centres = self.positions()
        discs = np.empty((len(centres), 1 + self._legs, 3))
        discs[:, :, :2] = centres[:, None]
        discs[:, :, 2] = _LEG_RADIUS if self._legs else BODY_RADIUS
        for legs, person in zip(discs, self._people, strict=True) if self._legs else ():
            heading = math.atan2(person.vy, person.vx)
            cos, sin = math.cos(heading), math.sin(heading)
            swing = _HALF_STEP * math.sin(math.tau * person.walked / _STRIDE)
            left = (cos * swing - sin * _HALF_HIP, sin * swing + cos * _HALF_HIP)
            legs[0, :2] += left
            legs[1, :2] -= left
        return discs

    def _steer(self, person: _Person, robot: Point) -> None:
        x, y = person.follower.target(person.x, person.y)
        heading = math.atan2(y - person.y, x - person.x)
        wish_x, wish_y = math.cos(heading), math.sin(heading)
        for other_x, other_y in (robot, *((other.x, other.y) for other in self._people)):
            dx, dy = person.x - other_x, person.y - other_y
            distance = math.hypot(dx, dy)
            if 0.0 < distance < _PERSONAL_SPACE:
                push = 2.5 * (1.0 - distance / _PERSONAL_SPACE) / distance
                # Partly sideways, so that two who meet head on pass on the right.
                wish_x += push * (dx - 0.5 * dy)
                wish_y += push * (dy + 0.5 * dx)
        scale = person.speed / max(1.0, math.hypot(wish_x, wish_y))
        person.vx += (scale * wish_x - person.vx) * _STEP / _REACTION_TIME
        person.vy += (scale * wish_y - person.vy) * _STEP / _REACTION_TIME
        self._keep_off_walls(person)

    def _keep_off_walls(self, person: _Person) -> None:
        """Turn the velocity by as little as it takes to keep the next step clear."""
        needed = min(BODY_RADIUS, self._floor.clearance(person.x, person.y))
        for turn in (0.0, 0.5, -0.5, 1.0, -1.0, 1.6, -1.6, 2.3, -2.3, math.pi):
            cos, sin = math.cos(turn), math.sin(turn)
            vx, vy = cos * person.vx - sin * person.vy, sin * person.vx + cos * person.vy
            if self._floor.clearance(person.x + vx * _STEP, person.y + vy * _STEP) >= needed:
                person.vx, person.vy = vx, vy
                return
        person.vx = person.vy = 0.0
