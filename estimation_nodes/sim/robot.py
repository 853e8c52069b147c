"""The robot's true motion."""

import math
from dataclasses import dataclass

from estimation_nodes.sim.route import Follower
from estimation_nodes.sim.settings import RobotSettings
from estimation_nodes.sim.world import World

RADIUS = 0.25
WHEEL_SEPARATION = 0.5
MAX_SPEED = 10.0
MAX_TURN_RATE = 3.0
_ROUTE_TURN_RATE = 1.0


@dataclass(slots=True)
class Drive:
    """One velocity that follows its command, critically damped, with a continuous acceleration."""

    gain: float
    acceleration_limit: float
    velocity: float = 0.0
    acceleration: float = 0.0

    def advance(self, command: float, dt: float) -> float:
        """Move on by `dt` seconds, and return the way covered."""
        limit, before, acceleration = self.acceleration_limit, self.velocity, self.acceleration
        wanted = min(limit, max(-limit, self.gain * (command - before)))
        self.acceleration += (wanted - acceleration) * -math.expm1(-4.0 * self.gain * dt)
        self.velocity += 0.5 * (acceleration + self.acceleration) * dt
        if command == 0.0 and abs(self.velocity) < 2e-4 and abs(self.acceleration) < 2e-3:
            self.velocity = self.acceleration = 0.0
        return 0.5 * (before + self.velocity) * dt


class Robot:
    """A differential drive at (`x`, `y`, `yaw`) in the world. Times are seconds into the run."""

    x: float
    y: float
    yaw: float
    _follower: Follower

    def __init__(self, settings: RobotSettings, world: World) -> None:
        self._settings, self._world = settings, world
        self.forward = Drive(gain=3.0, acceleration_limit=1.0)
        self.turn = Drive(gain=4.0, acceleration_limit=2.5)
        self._command = (0.0, 0.0, -math.inf)
        self._next_stop = self._last_moving = 0.0
        self._kidnaps = sorted(settings.kidnaps, reverse=True)
        self._place(0.0)

    @property
    def pose(self) -> tuple[float, float, float]:
        """x, y and yaw."""
        return self.x, self.y, self.yaw

    def command(self, speed: float, turn_rate: float, time: float) -> None:
        """Ask for these velocities, which holds if the robot is driven by commands."""
        self._command = (
            min(MAX_SPEED, max(-MAX_SPEED, speed)),
            min(MAX_TURN_RATE, max(-MAX_TURN_RATE, turn_rate)),
            time + self._settings.command_timeout,
        )

    def advance(self, time: float, dt: float) -> None:
        """Move from `time` on by `dt` seconds."""
        if self._kidnaps and time >= self._kidnaps[-1]:
            self._kidnaps.pop()
            self._place(self._follower.distance + self._world.route.length / 2.0)
        on_route = self._settings.drive == "route"
        speed, turn_rate = self._steer(time) if on_route else self._obey(time)
        way, turned = self.forward.advance(speed, dt), self.turn.advance(turn_rate, dt)
        self.x += way * math.cos(self.yaw + turned / 2.0)
        self.y += way * math.sin(self.yaw + turned / 2.0)
        self.yaw = math.remainder(self.yaw + turned, math.tau)

    def _place(self, distance: float) -> None:
        self.x, self.y, self.yaw = self._world.route.pose(distance)
        self._follower = Follower(self._world.route, distance, 0.3 + 0.9 * self._settings.speed)

    def _steer(self, time: float) -> tuple[float, float]:
        """Turn towards a point ahead on the route, and slow down while it is off to the side."""
        if time >= self._next_stop:
            if self.forward.velocity or self.turn.velocity:
                self._last_moving = time
            if time < self._last_moving + self._settings.rest:
                return 0.0, 0.0
            self._next_stop = time + self._settings.rest_every
        x, y = self._follower.target(self.x, self.y)
        error = math.remainder(math.atan2(y - self.y, x - self.x) - self.yaw, math.tau)
        turn_rate = min(_ROUTE_TURN_RATE, max(-_ROUTE_TURN_RATE, 1.8 * error))
        return self._settings.speed * max(0.0, math.cos(error)) ** 3, turn_rate

    def _obey(self, time: float) -> tuple[float, float]:
        """The last command, but braking short of walls, so that the sensors feel no crash."""
        speed, turn_rate, until = self._command
        if time > until:
            return 0.0, 0.0
        now, clearance = abs(self.forward.velocity), self._world.floor.clearance
        braking = 0.1 + 0.4 * now + now * now / (2.0 * self.forward.acceleration_limit)
        step = math.copysign(RADIUS / 2.0, speed)
        dx, dy = step * math.cos(self.yaw), step * math.sin(self.yaw)
        needed = min(RADIUS, clearance(self.x, self.y))
        for count in range(1, 2 + int(braking / abs(step))):
            if clearance(self.x + count * dx, self.y + count * dy) < needed:
                return 0.0, turn_rate
        return speed, turn_rate
