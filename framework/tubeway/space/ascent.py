"""The way from a launch site to a terminus: a circular parking orbit through both.

The plane of the orbit holds the site at lift-off, as in Bate, Mueller and White, "Fundamentals of
Astrodynamics", §2.9 and §3.4. The ascent is taken as flown at the orbit's own rate, and the plane
does not precess. The unknown is the coast: the angle from the site to the terminus.
"""

from dataclasses import dataclass
from functools import cached_property
from math import pi, tau

import numpy as np

from tubeway.space.arrays import Array, norm, unit
from tubeway.space.model import Model
from tubeway.space.sites import LaunchSite

REVOLUTIONS = 2  # in the parking orbit, by default: every place on it is then well within reach
TRIALS = 720  # coasts among which a first guess is sought
SLOW = 0.1  # on the miss in longitude, which a change of date mends for next to nothing


@dataclass(frozen=True, eq=False)
class Ascent:
    """The launches from a site on one of a model's bodies, to a terminus at `radius_km`."""

    model: Model
    body: str
    site: LaunchSite
    radius_km: float

    @cached_property
    def longest(self) -> float:
        """The greatest coast, in radians."""
        if (limit := self.site.max_coast) is None:
            return REVOLUTIONS * tau
        rate = np.sqrt(self.model.body(self.body).gm / self.radius_km**3)
        return float(limit.of(self.model) * self.model.time_s * rate)

    def liftoff(self, t: Array, states: Array, coast: Array) -> tuple[Array, Array, Array, Array]:
        """The time, geocentric latitude, longitude and azimuth, a `coast` before some states."""
        r, v = np.split(self.model.relative(self.body, t, states), 2, axis=-1)
        up, ahead = unit(r), unit(np.cross(np.cross(r, v), r))
        cosine, sine = np.cos(coast)[:, None], np.sin(coast)[:, None]
        rate = np.sqrt(self.model.body(self.body).gm / norm(r) ** 3)
        then = t - coast / rate / self.model.time_s
        axes = self.model.body_fixed_axes(self.body, then)[:, :3, :3]
        x, y, z = np.einsum("nij,nj->in", axes, cosine * up - sine * ahead)
        dx, dy, dz = np.einsum("nij,nj->in", axes, sine * up + cosine * ahead)
        return (
            then,
            np.arctan2(z, np.hypot(x, y)),
            np.arctan2(y, x),
            np.arctan2(x * dy - y * dx, dz),
        )

    def misses(self, t: Array, states: Array, extras: Array) -> Array:
        """The misses in latitude and longitude, the azimuth from mid-range, and the coast."""
        x, y, z = self.site.position_km(self.model.body(self.body))
        _, latitude, longitude, azimuth = self.liftoff(t, states, extras[:, 0])
        north = latitude - np.arctan2(z, np.hypot(x, y))
        east, turn = (
            _wrapped(longitude - np.arctan2(y, x)),
            _wrapped(azimuth - self.site._sector[0]),
        )
        return np.column_stack([north, SLOW * east, turn, extras[:, 0]])

    @cached_property
    def bounds(self) -> Array:
        """The least and the greatest of each row of `misses`."""
        half = self.site._sector[1]
        return np.array([[0.0, 0.0, -half, 0.0], [0.0, 0.0, half, self.longest]])

    def coast(self, t: float, state: Array) -> float:
        """The coast that leads back from a state to the site, or comes nearest to doing so."""
        first, last = 0.0, self.longest
        for _ in range(4):  # each scan narrows the next
            coasts = np.linspace(first, last, TRIALS)
            rows = self.misses(np.full(TRIALS, t), np.tile(state, (TRIALS, 1)), coasts[:, None])
            best = int(norm(rows - rows.clip(*self.bounds)).argmin())
            first, last = coasts[max(best - 1, 0)], coasts[min(best + 1, TRIALS - 1)]
        return float(coasts[best])


def _wrapped(angle: Array) -> Array:
    return (angle + pi) % tau - pi
