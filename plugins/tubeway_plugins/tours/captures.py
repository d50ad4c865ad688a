"""Temporary captures: their loops and realms, measured on a path in the moon's rotating frame."""

from dataclasses import replace
from math import tau
from typing import NamedTuple

import numpy as np

from tubeway import Array, Event, Leg, Trajectory, norm, propagate
from tubeway_plugins.tours.moons import Moon


class HillTransit(NamedTuple):
    """One unbroken passage through a moon's Hill sphere, by the indices of the path's samples."""

    first: int
    last: int
    periapses: Array
    apoapses: Array
    turns: Array
    """The turns about the moon, in the rotating frame, from the entry to each sample."""
    heights: Array
    """Each sample's distance from the moon, in Hill radii."""

    def loops(self, to_periapsis: bool = False) -> float:
        """The turns up to the exit, or only up to the last periapsis."""
        return float(self.turns[self.periapses[-1] if to_periapsis else self.last])

    @property
    def lowest(self) -> int:
        """The lowest periapsis."""
        return int(self.periapses[self.heights[self.periapses].argmin()])


def longest_transit(moon: Moon, rotating: Array) -> HillTransit | None:
    """The transit with the most turns, or None if that has no periapsis or there is none."""
    r = rotating[:, :3] - moon.center[:3]
    heights, angle = norm(r) / moon.system.hill_radius, np.unwrap(np.arctan2(r[:, 1], r[:, 0]))
    edges = np.flatnonzero(np.diff(heights < 1, prepend=False, append=False)).reshape(-1, 2)
    if not len(edges):
        return None
    first, last = max(edges - [0, 1], key=lambda run: abs(angle[run[1]] - angle[run[0]]))
    extrema = np.diff(np.sign(np.diff(heights[first : last + 1])))
    periapses, apoapses = (first + 1 + np.flatnonzero(side * extrema > 1) for side in (1, -1))
    turns = np.abs(angle - angle[first]) / tau
    return HillTransit(first, last, periapses, apoapses, turns, heights) if len(periapses) else None


def realm_of(moon: Moon, rotating: Array) -> Array:
    """The realm of states near a moon: 1 for the exterior, −1 for the interior, and 0 if unclear.

    Both the distance from the planet and the semi-major axis must be on that side of the moon's.
    """
    r = rotating[..., :3] + [moon.system.mu, 0, 0]
    speed = norm(rotating[..., 3:] + np.cross([0, 0, 1], r))
    outside, larger = np.sign(norm(r) - 1), np.sign(1 - 2 / norm(r) + speed**2)
    return np.where(outside == larger, outside, 0)


class Capture(NamedTuple):
    """A capture as it was flown. `path` is its part of the tour, out to the edge of the visit."""

    moon: Moon
    path: Leg
    transit: HillTransit
    loops: int
    realms: tuple[int, int]
    """The realms that it came from and left for, as `realm_of` gives them."""


def flown_capture(
    moon: Moon, trajectory: Trajectory, start: float, end: float, last: bool
) -> Capture | None:
    """The capture between two times. The `last` stop's loops count up to its last periapsis."""
    t, states = samples(trajectory)
    during = slice(np.searchsorted(t, start), np.searchsorted(t, end, "right"))
    path = Leg(moon.model, t[during], states[during])
    rotating = moon.rotating(path.t, path.states)
    if (transit := longest_transit(moon, rotating)) is None:
        return None
    entered, left = realm_of(moon, rotating[[0, -1]]).astype(int).tolist()
    return Capture(moon, path, transit, int(transit.loops(last)), (entered, left))


def truncate_at_periapsis(trajectory: Trajectory, capture: Capture) -> Trajectory:
    """The trajectory up to the last periapsis of its last capture."""
    path, before = capture.path, capture.transit.periapses[-1] - 1
    low = Event.periapsis(capture.moon.name, stop=1)
    end = propagate(path.model, path.states[before], path.t[before], path.t[-1], events=[low])
    *legs, leg = (leg for leg in trajectory.legs if leg.t[0] < end.t)
    kept = leg.t < end.t - 1e-9
    leg = Leg(leg.model, np.append(leg.t[kept], end.t), np.vstack([leg.states[kept], end.states]))
    return replace(trajectory, legs=(*legs, leg))


def samples(trajectory: Trajectory) -> tuple[Array, Array]:
    """The times and the states of all the legs, with each time once."""
    t, index = np.unique(np.concatenate([leg.t for leg in trajectory.legs]), return_index=True)
    return t, np.concatenate([leg.states for leg in trajectory.legs])[index]
