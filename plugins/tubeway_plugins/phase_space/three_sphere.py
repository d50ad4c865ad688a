"""The three-sphere of all the orbits that stay about L1 or L2 at one energy.

This is the normally hyperbolic invariant manifold of Gómez, Koon, Lo, Marsden, Masdemont and Ross,
"Invariant Manifolds, the Spatial Three-Body Problem and Space Mission Design". The series give a
first guess at the centre manifold, as a graph of the saddle's linear coordinates over the centres'.
Hadamard's graph transform corrects it in the true flow: each sample moves along the saddle until
its flights, forward and backward, end on the graph fitted through all of them. So the sphere is
accurate at energies where the series no longer are.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import scipy
from numpy.typing import ArrayLike

from tubeway import Array, Model, SolverError, System, Value, norm, propagate
from tubeway_plugins.phase_space.periodic.symmetry import ABOUT_XZ_PLANE
from tubeway_plugins.phase_space.series.neck import Neck
from tubeway_plugins.phase_space.series.polynomials import (
    evaluate,
    exponents,
    homogeneous,
    monomials,
    span,
)
from tubeway_plugins.phase_space.series.reduction import (
    CENTERS,
    CenterManifold,
    restricted,
    sphere_points,
)

SADDLE, VERTICAL = [0, 3], np.array([False, False, True] * 2)  # among the linear coordinates


@dataclass(frozen=True)
class GraphTransformSettings:
    """The tuning of the sphere's correction. Lengths are in units of γ, the neck's scale."""

    degrees: tuple[int, ...] = (4, 7, 10, 13)
    """The degrees of the graph, tried in turn. Each starts from the graph of the one before."""
    target_error: float = 1e-6
    """No higher degree is tried once the error is below this."""
    max_error: float = 2e-3
    """A sphere whose error stays above this is refused."""
    divergent_error: float = 0.07
    """A graph with a larger error is too poor a start for the next degree."""
    spare_samples: int = 150
    """Samples beyond the number of coefficients, so that the fit is overdetermined."""
    test_samples: int = 500
    """Other points, at which the error is measured."""
    first_growths: tuple[int, ...] = (1, 1, 2, 2, 3, 3, 3, 3)
    """The flight time of each transform, in e-foldings of the saddle. A poor graph starts with
    short flights, which stay in the neck."""
    later_growths: tuple[int, ...] = (3, 3, 3, 3)
    """The same for a graph whose error is already below `close_error`."""
    close_error: float = 1e-2
    """An error that three e-foldings leave well within the neck."""
    max_step: float = 0.1
    """The limit on a sample's Newton step, since one whose flight has left the neck is wild."""
    difference_step: float = 1e-6
    """That of the forward differences along the saddle."""


SETTINGS = GraphTransformSettings()


@dataclass(frozen=True, eq=False)
class ThreeSphere(Value):
    """The bound orbits at one energy. A place on the sphere is a unit vector in (q₂, q₃, p₂, p₃).

    `graph` and `unstable` are polynomials in those linear coordinates of `neck`, which give all six
    and the unstable direction. `error` is about the largest distance from the true sphere.
    """

    model: Model
    point: str
    jacobi: float
    graph: Array
    unstable: Array
    error: float

    tag = "three-sphere/1"

    @property
    def system(self) -> System:
        assert self.model.system
        return self.model.system

    @cached_property
    def neck(self) -> Neck:
        return Neck(self.system, self.point)

    def states(self, places: Array) -> Array:
        """The states at rows of places."""
        return self.neck.states(_on_graph(self.neck, self.graph, places, self.jacobi))

    def directions(self, states: Array, kind: str) -> Array:
        """The "stable" or "unstable" directions there: of unit length in position, toward +x."""
        if kind == "stable":
            return ABOUT_XZ_PLANE * self.directions(states * ABOUT_XZ_PLANE, "unstable")
        along = evaluate(self.unstable, self.neck.linear(states)[:, CENTERS]) @ self.neck.modes.T
        return along / norm(along[:, :3])[:, None]

    def stepped(self, places: Array, kind: str, step: float) -> Array:
        """States a signed step away along the stable or unstable direction, at the same energy."""
        states = self.states(places)
        moved = self.neck.linear(states + step * self.directions(states, kind))
        parts = np.stack([moved, np.zeros_like(moved)], axis=1)
        parts[:, :, CENTERS] = parts[:, ::-1, CENTERS]
        return self.neck.states(_along_rays(self.neck, parts, self.jacobi, 1.0))


def _on_graph(neck: Neck, graph: Array, places: Array, jacobi: ArrayLike) -> Array:
    """The linear coordinates at which rays from the point reach an energy, upon a graph."""
    inside = 0.7 * np.sqrt(2 * neck.height(jacobi) / neck.rates[1])
    return _along_rays(neck, homogeneous(graph, places), jacobi, inside)


def _along_rays(neck: Neck, parts: Array, jacobi: ArrayLike, start: ArrayLike) -> Array:
    """Newton's method for the r at which each curve Σ parts[n] rⁿ has a Jacobi constant."""
    r, powers = np.full(len(parts), start), np.arange(parts.shape[1])
    for _ in range(30):
        terms = np.vander(r, len(powers), increasing=True)
        linear, outward = (np.stack([terms, terms * powers], axis=1) @ parts).transpose(1, 0, 2)
        here, there = neck.system.jacobi(neck.states(np.stack([linear, linear + 1e-4 * outward])))
        step = np.clip(1e-4 * (here - jacobi) / np.abs(here - there), -0.1, 0.15)
        if not (np.abs(here - jacobi) > 1e-12 * neck.gamma).any():
            break
        r *= 1 + step
    return np.where(np.abs(here - jacobi)[:, None] < 1e-9, linear + step[:, None] * outward, np.nan)


class SymmetricFit:
    """Least squares over the centres' coordinates, true to the mirror symmetry in z."""

    def __init__(self, points: Array, degree: int) -> None:
        values, powers = monomials(points[:, CENTERS], degree).T, exponents(4, degree)
        odd, self.size = (powers[:, 1] + powers[:, 3]) % 2 == 1, len(powers)
        self.parts = [
            (
                terms,
                columns,
                *scipy.linalg.qr(values[:, terms], mode="economic", check_finite=False),
            )
            for terms, columns in [(~odd, ~VERTICAL), (odd, VERTICAL)]
        ]

    def __call__(self, linear: Array) -> Array:
        polynomial = np.zeros((self.size, 6))
        for terms, columns, q, r in self.parts:
            solved = scipy.linalg.solve_triangular(r, q.T @ linear[:, columns], check_finite=False)
            polynomial[np.ix_(terms, columns)] = solved
        return polynomial


@lru_cache(maxsize=8)
def three_sphere(manifold: CenterManifold, jacobi: float) -> ThreeSphere:
    """The sphere at an energy, with as high a degree as that needs."""
    neck, best, error = manifold.neck, None, np.inf
    with np.errstate(all="ignore"):
        graph, unstable = _from_series(manifold, jacobi)
        for degree in SETTINGS.degrees:
            terms = span(4, degree).stop
            samples = _sample_ball(neck, jacobi, terms + SETTINGS.spare_samples)
            points = _on_graph(neck, graph, *samples)
            points = points[np.isfinite(points).all(axis=1)]
            if len(points) < terms:
                break
            fit = SymmetricFit(points, degree)
            close = error < SETTINGS.close_error
            growths = SETTINGS.later_growths if close else SETTINGS.first_growths
            for growth in growths:
                time = growth / neck.rates[0]
                step = _graph_transform_step(manifold, points, fit(points), time)
                points[:, SADDLE] -= np.clip(
                    np.nan_to_num(step), -SETTINGS.max_step, SETTINGS.max_step
                )
                graph, unstable = (
                    fit(points),
                    fit(_advect_unstable(manifold, points, unstable, time)),
                )
                misfit = np.abs(evaluate(graph, points[:, CENTERS]) - points).max()
                if growth == growths[-1] and np.abs(step).max() < 3 * misfit + 1e-10:
                    break
            # Judge the sphere away from the samples, by how far one more transform would move it.
            others = _on_graph(neck, graph, -sphere_points(SETTINGS.test_samples), jacobi)
            error = float(np.abs(_graph_transform_step(manifold, others, graph, time)).max())
            if error * neck.gamma < (best.error if best else np.inf):
                parts = graph, unstable, error * neck.gamma
                best = ThreeSphere(manifold.model, neck.point, jacobi, *parts)
            if not SETTINGS.target_error < error < SETTINGS.divergent_error:
                break
    if best is None or best.error > SETTINGS.max_error * neck.gamma:
        reached = f"its error is {best.error:.1g}" if best else "its correction diverges"
        raise SolverError(
            f"The three-sphere about {neck.point} at jacobi = {jacobi:.10g} is out of reach: "
            f"{reached}. Go nearer to the point's own Jacobi constant, {neck.jacobi:.10g}."
        )
    return best


def _sample_ball(neck: Neck, jacobi: float, count: int) -> tuple[Array, Array]:
    """Places, and energies up to just beyond the sphere's, most of them near it."""
    share = 1.03 * np.sin(np.pi / 2 * ((0.5 + np.arange(count) * np.sqrt(2)) % 1))
    return sphere_points(count), neck.jacobi + share * (jacobi - neck.jacobi)


def _from_series(manifold: CenterManifold, jacobi: float) -> tuple[Array, Array]:
    """The graph and its unstable direction, from the order of the series that does best."""
    neck, trials = manifold.neck, []
    places, energies = _sample_ball(neck, jacobi, 300)
    for order in range(2, manifold.order + 1):
        series = manifold.truncated(order)
        points = series.at_energy(energies, places)
        miss = np.abs(neck.system.jacobi(series.to_states(points)) - energies).max()
        trials.append((np.nan_to_num(miss, nan=np.inf), order, series, points))
    *_, series, points = min(trials)
    linear = neck.linear(series.to_states(points))
    fit = SymmetricFit(linear, SETTINGS.degrees[0])
    return fit(linear), fit(evaluate(restricted(series.change, q1=1), points))


def _flow(manifold: CenterManifold, linear: Array, time: ArrayLike) -> Array:
    starts = manifold.neck.states(linear)
    return manifold.neck.linear(propagate(manifold.model, starts, 0.0, time, max_steps=2000).states)


def _graph_transform_step(
    manifold: CenterManifold, points: Array, graph: Array, time: float
) -> Array:
    """Newton's step in each point's q₁ and p₁, toward flights that end on the graph."""
    trials = points + SETTINGS.difference_step * np.eye(7, 6, -1)[[0, 1, 4], None]
    ends = _flow(manifold, trials, np.array([time, -time])[:, None, None])
    off = ends[..., SADDLE] - evaluate(graph[:, SADDLE], ends[..., CENTERS])
    miss, by_q, by_p = off[0, ..., 0] + 1j * off[1, ..., 1]  # pairs, as complex numbers
    by_q, by_p = (by_q - miss) / SETTINGS.difference_step, (by_p - miss) / SETTINGS.difference_step
    cramer = np.stack([miss.conj() * by_p, by_q.conj() * miss], axis=1).imag
    return cramer / (by_q.conj() * by_p).imag[:, None]


def _advect_unstable(
    manifold: CenterManifold, points: Array, unstable: Array, time: float
) -> Array:
    """The unstable directions at some points: those of an earlier time, carried by the flow."""
    before = _flow(manifold, points, -time)
    displaced = before + SETTINGS.difference_step / 10 * evaluate(unstable, before[:, CENTERS])
    apart = _flow(manifold, displaced, time) - points
    return apart / apart[:, :1]
