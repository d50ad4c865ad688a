"""A terminus as an end: its periapses and entry points, and the nearest of them to a given pass."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from math import pi, sin, tau
from typing import NamedTuple

import numpy as np

from tubeway.design.ends import End, EndSamples, SamplingHints, hill
from tubeway.numerics.shooting.conditions import from_launch_site, terminus_conditions
from tubeway.numerics.shooting.nodes import Condition, Node
from tubeway.space.arrays import Array, norm, unit
from tubeway.space.ascent import Ascent
from tubeway.space.terminus import Terminus
from tubeway.space.units import Angle, Energy, Length

PROGRADE = 0.7  # the share of a planar problem's samples, since most useful orbits are prograde
CLOSED_NECK = -9.5  # the C3, in Hill speeds squared, at which no arc gets through L1 or L2


class Aim(NamedTuple):
    """States on a terminus in place of some apses, and two-body estimates of what that costs."""

    t: Array
    states: Array
    gap_m_s: Array
    """The midcourse burn that would turn each pass into its state."""
    quadrant: Array
    """Of the plane's angle about the line to the far point, which tells families apart."""


@dataclass(frozen=True, eq=False)
class AtTerminus(End):
    """A periapsis or an entry point. With no `orbit` and no `c3` its energy is free."""

    terminus: Terminus
    """The terminus."""
    _: KW_ONLY
    upper: Terminus | None = None
    """The same with a greater altitude, inclination or C3, if any between the two will do."""
    count_burn: bool = True
    """Whether the burn from or to its `orbit` counts."""

    @property
    def center(self) -> str:
        return self.model.body(self.terminus.body).name

    @property
    def planar(self) -> bool:
        level = self._inclinations is None or min(map(sin, self._inclinations)) < 1e-9
        return level and not self.terminus.latitude

    @cached_property
    def _radii_km(self) -> tuple[float, float]:
        """The least and the greatest distance from the body's centre."""
        lower, upper = self.terminus, self.upper or self.terminus
        return lower.radius_km(self.model), upper.radius_km(self.model)

    def node(self, t: float, state: Array, phase: float) -> Node:
        site = [from_launch_site(self._ascent, Node(t, state))] if self._ascent else []
        return Node(t, state, conditions=(*self._conditions, *site))

    def _relaxations(self) -> Iterator[tuple[str, End]]:
        for key in ("inclination", "daylight", "latitude", "longitude", "site", "c3"):
            if getattr(self.terminus, key):
                unset = {key: False if key == "daylight" else None}
                most = self.upper and self.upper.replace(**unset)
                yield key, replace(self, terminus=self.terminus.replace(**unset), upper=most)

    def terminus_at(self, t: float, state: Array) -> Terminus:
        """The terminus with each range replaced by the value that a state has."""
        if self.upper is None:
            return self.terminus
        r, v = np.split(self.model.relative(self.center, t, state), 2)
        body, pole = self.model.body(self.center), self.model.pole(self.center, t)
        found = {
            "altitude": Length(max(float(norm(r)) - body.radius_km, 0.0)),
            "inclination": Angle(float(np.arccos(np.clip(unit(np.cross(r, v)) @ pole, -1, 1)))),
            "c3": Energy(float(v @ v - 2 * body.gm / norm(r))),
        }
        if self.model.system and not self.model.system.dimensional:
            found |= {key: replace(found[key], dimensional=False) for key in ("altitude", "c3")}
        ranges = (key for key in found if getattr(self.terminus, key) != getattr(self.upper, key))
        return self.terminus.replace(**{key: found[key] for key in ranges})

    def sample(self, t: Array, genes: Array, hints: SamplingHints) -> EndSamples:
        argument, node, tilt, energy, height = genes.T
        lowest, highest = self._radii_km
        radius = lowest * (highest / lowest) ** height
        if hints.planar:
            both = self._inclinations or (0.0, pi)
            level = [angle for angle in both if sin(angle) < 1e-9]
            inclination, node = np.where(tilt < PROGRADE, level[0], level[-1]), 0 * node
        elif self._inclinations:
            inclination = np.interp(tilt, [0, 1], self._inclinations)
        else:
            inclination = pi * tilt**1.5
        x, y, z = self._axes(t)
        ascending = rotate(x, y, tau * node)
        across = rotate(np.cross(z, ascending), z, inclination)
        argument = tau * (argument - node * np.cos(inclination).round())
        up, ahead = rotate(ascending, across, argument), rotate(across, -ascending, argument)
        gm = self.model.body(self.center).gm
        speed = np.sqrt(np.maximum(self._c3(energy, radius, hints) + 2 * gm / radius, 0.0))
        states = self._states(t, radius, up, ahead, speed)
        return EndSamples(states, states, self.burn_m_s(t, states), 0 * t)

    def burn_m_s(self, t: Array, states: Array) -> Array:
        """The burn at each of some states, if it counts."""
        return np.abs(self.terminus.burn_m_s(self.model, t, states)) * self.count_burn

    def _aim(self, t: Array, seen: Array, lever_km: Array, sense: int) -> Aim:
        """The terminus's states for apses, as seen from the body, of arcs that fly in `sense`.

        Each keeps its conic's far point, which is the other apse or the asymptote. The change in
        angular momentum is priced as a burn at `lever_km`, the distance from which the arc came.
        """
        gm, r, v = self.model.body(self.center).gm, seen[:, :3], seen[:, 3:]
        distance, radius = norm(r), norm(r).clip(*self._radii_km)
        eccentricity = distance * np.vecdot(v, v) / gm - 1  # negative at an apoapsis
        far = rotate(unit(r), unit(v), -sense * _far_anomaly(eccentricity))
        other = distance * (1 + eccentricity) / np.maximum(1 - eccentricity, 1e-9)
        # An arc that passes deep inside the body has lost the last digits of its energy.
        least = np.minimum(lever_km, hill(self.model, self.center, lever_km)[0] / 2)
        other = np.maximum(other, least * (distance < 0.9 * radius) * (eccentricity > 0))
        c3 = np.where(
            eccentricity < 1, -2 * gm / (other + radius), gm * (eccentricity - 1) / distance
        )
        natural = np.sqrt(c3 + 2 * gm / radius)
        speed = np.sqrt(c3.clip(*self._energies) + 2 * gm / radius)
        momentum = radius * speed * np.cos(self._flight_path_angle)
        normal, quadrant, unmet = self._plane(t, far, np.cross(r, v))

        along, outward = (
            momentum**2 / gm / radius - 1,
            momentum * speed * np.sin(self._flight_path_angle) / gm,
        )
        angle = np.arctan2(outward, along) + sense * _far_anomaly(np.hypot(outward, along))
        up = rotate(far, np.cross(normal, far), np.where(along < 0, pi, angle))
        turned_back = other < 1.5 * lever_km  # the arc did pass the conic's other apse
        half_periods = pi * np.sqrt((np.array([radius, distance]) + other) ** 3 / 8 / gm)
        t = t + sense * turned_back * np.subtract(*half_periods) / self.model.time_s
        t = t.clip(*self.model.span)
        if self.terminus.daylight:
            sun = unit(self.model.relative(self.center, t, self.model.state_of("sun", t))[:, :3])
            unmet = unmet + np.maximum(-np.vecdot(up, sun), 0.0)
        gap = norm(np.cross(r, v) - momentum[:, None] * normal) / lever_km + np.abs(speed - natural)
        gap += unmet * np.sqrt(gm / lever_km / 2 + np.maximum(c3, 0.0))
        return Aim(t, self._states(t, radius, up, np.cross(normal, up), speed), 1e3 * gap, quadrant)

    def _plane(self, t: Array, far: Array, momentum: Array) -> tuple[Array, Array, Array]:
        """The nearest allowed plane through `far`, its quadrant, and the angle that it lacks."""
        pole = np.broadcast_to(self.model.pole(self.center, t), far.shape)
        height = np.vecdot(pole, far)
        upright = unit(pole - height[:, None] * far)
        sideways, reach = np.cross(far, upright), np.sqrt(1 - height**2)
        angle = np.arctan2(np.vecdot(momentum, sideways), np.vecdot(momentum, upright))
        wanted = np.arccos(reach * np.cos(angle)).clip(*self._inclinations or (0, pi))
        angle = np.copysign(np.arccos(np.clip(np.cos(wanted) / reach, -1, 1)), angle)
        unmet = np.abs(np.arccos(reach * np.cos(angle)) - wanted)
        return rotate(upright, sideways, angle), (angle // (pi / 2) % 4).astype(int), unmet

    def _c3(self, gene: Array, radius: Array, hints: SamplingHints) -> Array:
        """The C3 for a gene: ellipses, then energies that just open L1 and L2, then hyperbolas.

        Ellipses get 60% of the samples if the other end is inside the Hill sphere. Of the rest the
        hyperbolas get 30 to 85%, and more as the time limit asks for more speed.
        """
        if self.terminus.c3:
            return np.interp(gene, [0, 1], self._energies)
        gm, reach = self.model.body(self.center).gm, max(hints.distance_km, self._radii_km[1])
        hill_km, hill_km_s = hill(self.model, self.center, reach)
        near = 0.6 * (reach < hill_km)
        fast = (1 - near) * np.clip(0.3 + 0.15 * hints.speed_km_s / hill_km_s, 0.0, 0.85)
        apoapsis = radius * (4 * reach / radius) ** (gene / max(near, 1e-9)).clip(max=1)
        transit = CLOSED_NECK * hill_km_s**2 * (1 - fast - gene) / (1 - fast - near)
        excess = (3 * hints.speed_km_s + 8 * hill_km_s) * (1 - (1 - gene) / fast) ** 2
        return np.select(
            [gene < near, gene < 1 - fast], [-2 * gm / (radius + apoapsis), transit], excess**2
        )

    def _axes(self, t: Array) -> tuple[Array, Array, Array]:
        """Axes that turn with the body's orbit, about its pole if there is an inclination."""
        model, parent = self.model, self.model.body(self.center).parent
        z, away = np.broadcast_to(model.pole(self.center, t), (len(t), 3)), np.eye(3)[0]
        moons = [name for name, body in model.masses.items() if body.parent == self.center]
        if other := parent if parent in model.masses else next(iter(moons), None):
            arm = model.relative(other, t, model.state_of(self.center, t))
            z, away = (
                z if self._inclinations else unit(np.cross(arm[:, :3], arm[:, 3:])),
                arm[:, :3],
            )
        y = unit(np.cross(z, away))
        return np.cross(y, z), y, z

    def _states(self, t: Array, radius: Array, up: Array, ahead: Array, speed: Array) -> Array:
        velocity = speed[:, None] * rotate(ahead, up, np.full(len(t), self._flight_path_angle))
        return self.model.absolute(self.center, t, np.c_[radius[:, None] * up, velocity])

    @property
    def _flight_path_angle(self) -> float:
        return self.terminus.flight_path_angle.value if self.terminus.flight_path_angle else 0.0

    @property
    def _inclinations(self) -> tuple[float, float] | None:
        if self.terminus.site:
            return self.terminus.site._inclinations(self.model.body(self.center))
        least, most = self.terminus.inclination, (self.upper or self.terminus).inclination
        return (least.value, most.value) if least and most else None

    @property
    def _energies(self) -> tuple[float, float]:
        if not self.terminus.c3:
            return -np.inf, np.inf
        lower, upper = self.terminus, self.upper or self.terminus
        return lower._c3_km2_s2(self.model), upper._c3_km2_s2(self.model)

    @cached_property
    def _ascent(self) -> Ascent | None:
        site = self.terminus.site
        return Ascent(self.model, self.center, site, self._radii_km[0]) if site else None

    @cached_property
    def _conditions(self) -> tuple[Condition, ...]:
        upper = self.upper or self.terminus
        return tuple(terminus_conditions(self.model, self.terminus, upper, self.count_burn))


def rotate(first: Array, second: Array, angle: Array) -> Array:
    """Unit vectors at an angle from the first toward the second, which is normal to it."""
    return np.cos(angle)[:, None] * first + np.sin(angle)[:, None] * second


def _far_anomaly(eccentricity: Array) -> Array:
    """The true anomaly of a hyperbola's asymptote, or of an ellipse's other apse."""
    return np.arccos(-1 / np.maximum(eccentricity, 1.0))
