"""The region that a resonant orbit's manifolds bound on a section, and the lobes that cross it.

Rom-Kedar and Wiggins, "Transport in two-dimensional maps"; Koon, Lo, Marsden and Ross, "Dynamical
Systems, the Three-Body Problem and Space Mission Design", §10.3.

The orbit meets the section in a chain of saddles. Between two neighbours, above and below, the
unstable manifold of one crosses the stable manifold of the other. A point on a manifold is named by
s, which one period of the orbit advances by 1. The lobes between a crossing and its image are the
turnstile: all that crosses that side of the region in one return goes through them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tubeway import Array, InputError, Orbit, SolverError, norm, propagate, states_at
from tubeway_plugins.tubes.curves import at_rows, crossings, signed_area
from tubeway_plugins.tubes.lobes.delaunay import ApseSection


@dataclass(frozen=True)
class ManifoldSettings:
    """How the manifolds are grown on the section."""

    offset: float = 1e-7
    """From the orbit, where s is 0: small enough for the linear mode, and far above rounding."""
    start_phase: float = 0.0137
    """Of the period. It is no simple fraction, and so no apse."""
    min_multiplier: float = 1.1
    """A less unstable orbit would take too many periods to grow its manifolds."""
    spacing: float = 4e-3
    """The largest gap between two points of a branch, as a share of the branch's extent."""
    max_points: int = 20_000
    """On a branch, which may stretch without bound near the secondary."""
    image_tolerance: float = 0.02
    """In s, within which a crossing is taken for another's image."""
    least_lobe_points: int = 12
    """A lobe with fewer may be no more than the chords of two curves that coincide."""


SETTINGS = ManifoldSettings()


class Curve(NamedTuple):
    """Points on one branch of a manifold, from its saddle outward."""

    s: Array
    points: Array

    def between(self, first: float, last: float) -> Array:
        """The part from one s to another, either way."""
        low, high = sorted((first, last))
        s = np.r_[low, self.s[(self.s > low) & (self.s < high)], high][:: 1 if first < last else -1]
        return np.transpose([np.interp(s, self.s, column) for column in self.points.T])


class Turnstile(NamedTuple):
    """One side of the region. Its lobes have just gone out or just come in."""

    unstable: Curve
    stable: Curve
    boundary: Array
    leaving: list[Array]
    entering: list[Array]


@dataclass(frozen=True)
class Resonance:
    """The saddles of a resonant orbit, in the order flown, and the two sides of one cell."""

    section: ApseSection
    saddles: Array
    lower: Turnstile
    upper: Turnstile

    @property
    def cell(self) -> Array:
        """The outline of the region between two saddles. The other cells are its images."""
        return np.vstack([self.lower.boundary, self.upper.boundary])

    @staticmethod
    def of(orbit: Orbit) -> "Resonance":
        """Grow the manifolds of an unstable resonant orbit until they cross."""
        section = ApseSection.of(orbit)
        chain = SaddleChain(orbit, section)
        angles = chain.saddles[:, 0]
        left = int(np.argmin(angles))
        gaps = (angles - angles[left] - 1e-9) % (2 * np.pi)
        right = int(np.argmin(gaps))
        ends = {1: (left, angles[left]), -1: (right, angles[left] + gaps[right])}
        middle = angles[left] + gaps[right] / 2

        sides = []
        for way in (1, -1):
            unstable = chain.branch(1, *ends[way], way, middle)
            stable = chain.branch(-1, *ends[-way], -way, middle)
            height = unstable.points[np.argmin(np.abs(unstable.points[:, 0] - middle)), 1]
            sides.append((height, way, unstable, stable))
        below, above = sorted(sides, key=lambda side: side[0])
        lower, upper = _turnstile(*below[2:], -below[1]), _turnstile(*above[2:], above[1])
        return Resonance(section, chain.saddles, lower, upper)


class SaddleChain:
    """The saddles of an orbit, and the branches of their manifolds."""

    def __init__(self, orbit: Orbit, section: ApseSection) -> None:
        self.orbit, self.section = orbit, section
        begin = states_at(orbit.path, [SETTINGS.start_phase * orbit.period])
        times, states = section.returns(begin, 200, orbit.period)
        if not (count := int(np.isfinite(times).sum())):
            raise InputError(
                "It has no apse clear of the secondary. Give a resonant orbit.", "orbit"
            )
        self.start, self.saddles = begin[0], section.points(states[0, :count])
        monodromy = propagate(orbit.model, self.start, 0, orbit.period, stm=True).stm
        values, vectors = np.linalg.eig(monodromy)
        planar = np.flatnonzero(norm(np.abs(vectors[2::3].T)) < 1e-6)
        order = planar[np.argsort(np.abs(values[planar]))]
        self.multiplier = values[order[-1]]
        self.vectors = {-1: vectors[:, order[0]], 1: vectors[:, order[-1]]}
        if self.multiplier.imag or self.multiplier.real < SETTINGS.min_multiplier:
            raise InputError(
                f"The orbit's largest multiplier in the plane is {self.multiplier:.4g}, but it "
                f"must be real and above {SETTINGS.min_multiplier}. "
                'Use branch = "unstable", or another energy.',
                "orbit",
            )

    def at(self, sense: int, saddle: int, sign: float, s: Array) -> Array:
        """Points of the unstable (1) or stable (−1) manifold of one saddle."""
        count, turns = len(self.saddles), np.floor(s).astype(int)
        steps = sign * SETTINGS.offset * self.multiplier.real ** (s - turns)
        seeds = self.start + steps[:, None] * self.vectors[sense].real
        number = turns * count + (saddle if sense > 0 else count - 1 - saddle)
        duration = sense * 1.5 * (turns.max() + 2) * self.orbit.period
        states = self.section.returns(seeds, number.max() + 1, duration)[1]
        return self.section.points(states[np.arange(len(s)), number])

    def branch(self, sense: int, saddle: int, angle: float, way: int, middle: float) -> Curve:
        """The branch from a saddle toward the middle of the cell, to one period beyond it."""
        first = self.at(sense, saddle, 1.0, np.array([0.9]))[0, 0] - self.saddles[saddle, 0]
        sign = way * np.sign(np.sin(first))

        def curve(s: Array, points: Array) -> Curve:
            angles = np.unwrap(np.r_[angle, points[:, 0]])[1:]
            return Curve(s, np.c_[angles, points[:, 1]])

        per_period = np.log(self.multiplier.real)
        usual = np.log(1e3 / SETTINGS.offset) / per_period + 3
        for periods in usual, 3 * usual:  # in a weak resonance the apse then drifts, and slowly
            s = np.arange(0, periods, 0.05 / max(per_period, 1))
            rough = curve(s, self.at(sense, saddle, sign, s))
            if (beyond := way * (rough.points[:, 0] - middle) > 0).any():
                break
        else:
            raise SolverError(
                "A manifold leaves the resonance before it nears the next saddle, so the two bound "
                "no region. Raise the Jacobi constant, to keep it farther from the secondary."
            )
        s = s[s <= s[np.argmax(beyond)] + 1.05]
        points = rough.points[: len(s)]
        size = np.ptp(points[: np.argmax(beyond) + 1], axis=0)
        while len(s) < SETTINGS.max_points:
            gaps = np.flatnonzero(
                norm(np.diff(curve(s, points).points, axis=0) / size) > SETTINGS.spacing
            )
            if not len(gaps := gaps[np.diff(s)[gaps] > 1e-9]):
                break
            middles = (s[gaps] + s[gaps + 1]) / 2
            points = np.insert(points, gaps + 1, self.at(sense, saddle, sign, middles), axis=0)
            s = np.insert(s, gaps + 1, middles)
        return curve(s, points)


def _turnstile(unstable: Curve, stable: Curve, outward: int) -> Turnstile:
    """`outward` is 1 where the outside of the region lies to the left of the unstable manifold."""
    i, j = crossings(unstable.points, stable.points)
    u, s = at_rows(unstable.s, np.sort(i)), at_rows(stable.s, j[np.argsort(i)])
    primary = s <= np.minimum.accumulate(s)  # the two manifolds have not crossed before
    u, s = u[primary], s[primary]
    images = np.abs(u[:, None] + 1 - u) + np.abs(s[:, None] - 1 - s) < SETTINGS.image_tolerance
    if not images.any():
        raise SolverError(
            f"The manifolds cross {len(u)} times, but no crossing and its image bound a turnstile. "
            "The lobes are too thin or too tangled at this energy. Try another."
        )
    first, last = np.argwhere(images)[0]
    leaving: list[Array] = []
    entering: list[Array] = []
    for k in range(first, last):
        lobe = np.vstack([unstable.between(u[k], u[k + 1]), stable.between(s[k + 1], s[k])])
        (leaving if outward * signed_area(lobe) < 0 else entering).append(lobe)
    areas = np.abs([signed_area(lobe) for lobe in leaving + entering])
    if (
        areas[[len(lobe) < SETTINGS.least_lobe_points for lobe in leaving + entering]].sum()
        > 0.1 * areas.sum()
    ):
        raise SolverError(
            "The manifolds all but coincide, so the lobes are too thin to measure: about "
            f"{areas.sum():.0e} in area, or less. Lower the Jacobi constant."
        )
    boundary = np.vstack([unstable.between(0, u[first]), stable.between(s[first], 0)])
    return Turnstile(unstable, stable, boundary, leaving, entering)
