"""The launch constraint: a circular parking orbit through both a launch site and a terminus.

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


@dataclass(frozen=True)
class AscentSettings:
    """The tuning of the launch constraint, and of the scan for its first guess."""

    revolutions: int = 2
    """The longest parking coast by default. Every point of the orbit is then well within reach."""
    scan_points: int = 720
    """Coast angles in a scan: one for each degree of the default coast."""
    scans: int = 4
    """Each narrows the range 360 times, so the last resolves about 1e-9 rad."""
    longitude_weight: float = 0.1
    """On the residual in longitude, which a change of date removes at almost no cost."""


SETTINGS = AscentSettings()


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
            return SETTINGS.revolutions * tau
        rate = np.sqrt(self.model.body(self.body).gm / self.radius_km**3)
        return float(limit.of(self.model) * self.model.time_s * rate)

    def liftoff(self, t: Array, states: Array, coast: Array) -> tuple[Array, Array, Array, Array]:
        """The time, geocentric latitude, longitude and azimuth, a `coast` before some states."""
        r, v = np.split(self.model.relative(self.body, t, states), 2, axis=-1)
        up, ahead = unit(r), unit(np.cross(np.cross(r, v), r))
        cosine, sine = np.cos(coast)[:, None], np.sin(coast)[:, None]
        rate = np.sqrt(self.model.body(self.body).gm / norm(r) ** 3)
        liftoff_t = t - coast / rate / self.model.time_s
        axes = self.model.body_fixed_axes(self.body, liftoff_t)[:, :3, :3]
        x, y, z = np.einsum("nij,nj->in", axes, cosine * up - sine * ahead)
        dx, dy, dz = np.einsum("nij,nj->in", axes, sine * up + cosine * ahead)
        return (
            liftoff_t,
            np.arctan2(z, np.hypot(x, y)),
            np.arctan2(y, x),
            np.arctan2(x * dy - y * dx, dz),
        )

    def misses(self, t: Array, states: Array, extras: Array) -> Array:
        """The rows of the constraint, in radians, for the coast angles in `extras`.

        They are the residuals in latitude and longitude, the azimuth from the middle of its range,
        and the coast angle itself.
        """
        x, y, z = self.site.position_km(self.model.body(self.body))
        _, latitude, longitude, azimuth = self.liftoff(t, states, extras[:, 0])
        north = latitude - np.arctan2(z, np.hypot(x, y))
        east, turn = (
            _wrap(longitude - np.arctan2(y, x)),
            _wrap(azimuth - self.site._sector[0]),
        )
        return np.column_stack([north, SETTINGS.longitude_weight * east, turn, extras[:, 0]])

    @cached_property
    def bounds(self) -> Array:
        """The least and the greatest of each row of `misses`."""
        half = self.site._sector[1]
        return np.array([[0.0, 0.0, -half, 0.0], [0.0, 0.0, half, self.longest]])

    def coast(self, t: float, state: Array) -> float:
        """The coast that leads back from a state to the site, or comes nearest to doing so."""
        first, last, count = 0.0, self.longest, SETTINGS.scan_points
        for _ in range(SETTINGS.scans):
            coasts = np.linspace(first, last, count)
            rows = self.misses(np.full(count, t), np.tile(state, (count, 1)), coasts[:, None])
            best = int(norm(rows - rows.clip(*self.bounds)).argmin())
            first, last = coasts[max(best - 1, 0)], coasts[min(best + 1, count - 1)]
        return float(coasts[best])


def _wrap(angle: Array) -> Array:
    return (angle + pi) % tau - pi
