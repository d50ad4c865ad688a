"""Where each named family starts: at a linear mode, a Kepler orbit or another's bifurcation.

The families are cached, so that a second member of one costs only its own correction.
The model must have all of the CR3BP's symmetries, or else the bifurcations break. The doubled,
prograde and resonant families rest on the CR3BP's own order of bifurcations, and take only that.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache, wraps
from itertools import islice
from typing import Any, TypeVar, cast

import numpy as np

from tubeway import InputError, Model, SolverError, System
from tubeway_plugins.phase_space.modes import ROUTH_MU, Mode, linear_modes
from tubeway_plugins.phase_space.periodic import kepler
from tubeway_plugins.phase_space.periodic.bifurcations import (
    Kind,
    branch_off,
    branch_points,
    doublings,
    facing_north,
)
from tubeway_plugins.phase_space.periodic.continuation import Branch, Limit, both_ways
from tubeway_plugins.phase_space.periodic.cycle import Cycle, arc_count, three_body
from tubeway_plugins.phase_space.periodic.homotopy import continue_into
from tubeway_plugins.phase_space.periodic.symmetry import ABOUT_XY_PLANE


@dataclass(frozen=True)
class FamilySettings:
    """Which members serve as seeds, and where families without an end are left."""

    longest_period: float = 12.5
    """About two revolutions of the frame. Beyond it some families only gain ever more loops."""
    butterfly_mu: float = 0.01
    """Near Earth and the Moon's, where the halo orbits reach the butterflies' bifurcation before
    they collide."""
    butterfly_period: float = 4.5
    """That of the member which is continued to lighter secondaries, well away from the
    bifurcation."""
    hill_mu: float = 1e-6
    """A mass ratio at which the motion about the secondary is nearly that of Hill's problem."""
    egg_period: float = 2.0
    """That of the egg-shaped prograde orbit which is mirrored there, well past the fork."""
    past_fold: float = 1.5
    """In periods of the fold: how far the eastern family runs on into the distant prograde one."""
    eccentricity_shares: tuple[float, ...] = (0.5, 0.92, 0.75)
    """Where in a range of eccentricity a resonant seed is tried. The later ones serve the lowest
    range, whose rounder orbits a heavy secondary sweeps out of the resonance."""


SETTINGS = FamilySettings()
LONGEST = Limit(
    lambda cycle: SETTINGS.longest_period - cycle.period,
    f"its period reaches {SETTINGS.longest_period:g}, though a 'family' stage may go on",
)

F = TypeVar("F", bound=Callable[..., Any])


class _ModelKey:
    """A model as a cache's key, though it may not be hashable. All CR3BPs of a system are one."""

    def __init__(self, model: Model) -> None:
        self.model = three_body(model.system) if model.is_cr3bp else model

    def __hash__(self) -> int:
        return hash(self.model.system)

    def __eq__(self, other: Any) -> bool:
        return self.model is other.model or self.model == other.model


def cached_by_model(family: F) -> F:
    """Cache a function whose first argument is a model."""
    cached = lru_cache(maxsize=32)(lambda key, *rest: family(key.model, *rest))
    return cast(F, wraps(family)(lambda model, *rest: cached(_ModelKey(model), *rest)))


def _system(model: Model) -> System:
    assert model.system
    return model.system


def from_mode(model: Model, point: str, mode: Mode) -> Branch:
    """The family of a linear oscillation about a point, by Lyapunov's centre theorem."""
    if mode.rate.real or not mode.frequency:
        raise SolverError(
            f"This family does not exist in this model: the oscillation about {point} from which "
            f"it would start changes its size at the rate {mode.rate.real:.3g}. Weaken the forces."
        )
    period, centre = 2 * np.pi / mode.frequency, model.libration_point(point)
    arcs = arc_count(period)
    rest = Cycle.along(model, period, lambda t: np.tile(centre, (len(t), 1)), arcs)
    outward = -1 if point in ("L1", "L3") else 1  # so that t = 0 is on the far side
    return Branch(
        rest.with_tangent(np.append(outward * mode.at(rest.phases * period), 0)), singular=True
    )


@cached_by_model
def lyapunov(model: Model, point: str) -> Branch:
    """The planar family of a collinear point, or the short-period one of L4 or L5."""
    return from_mode(model, point, linear_modes(model, point).planar)


@cached_by_model
def vertical(model: Model, point: str) -> Branch:
    """The figures of eight that grow from the oscillation across the plane."""
    return from_mode(model, point, linear_modes(model, point).vertical)


@cached_by_model
def long_period(model: Model, point: str) -> Branch:
    """The family of the slow oscillation about L4 or L5."""
    return from_mode(model, point, linear_modes(model, point).unstable)


def check_routh(system: System, point: str) -> None:
    """Refuse a mass ratio at which L4 and L5 have no oscillations in the plane."""
    if system.mu >= ROUTH_MU:
        raise InputError(
            f"This family does not exist at mu = {system.mu:.6g}: {point} is unstable beyond "
            f"Routh's mass ratio, {ROUTH_MU:.6g}. Its vertical family does exist.",
            "system",
        )


@cached_by_model
def halo(model: Model, point: str) -> Branch:
    """The northern halo family, from the Lyapunov orbit whose monodromy matrix has ∂ż/∂z = 0."""
    births = lyapunov(model, point).singularities(lambda cycle: cycle.monodromy(0.0)[5, 2])
    return first_branch(births, "tangent", f"Lyapunov family of {point}")


@cached_by_model
def axial(model: Model, point: str) -> Branch:
    """The family from a Lyapunov family to a vertical one, or from that of L4 to the L1 halos."""
    if point in ("L4", "L5"):
        return first_branch(
            branch_points(vertical(model, point)), "tangent", f"vertical family of {point}"
        )
    births = lyapunov(model, point).singularities(lambda cycle: cycle.monodromy(0.0)[2, 5])
    return first_branch(births, "tangent", f"Lyapunov family of {point}")


@cached_by_model
def doubled_halo(model: Model, number: int) -> Branch:
    """The family of the L2 halos' second period doubling, the dragonflies, or of a later one."""
    births = islice(doublings(halo(model, "L2"), 1), number - 1, None)
    return first_branch(births, "period-doubling", "halo family of L2", LONGEST)


@cached_by_model
def butterfly(model: Model) -> list[Branch]:
    """The family of the L2 halos' fourth period doubling, among the near-rectilinear orbits.

    With a light secondary the halos collide before that, and a member is continued from a heavier.
    """
    if (system := _system(model)).mu >= SETTINGS.butterfly_mu:
        return [doubled_halo(model, 4)]
    heavier = doubled_halo(three_body(System.parse({"mu": SETTINGS.butterfly_mu})), 4)
    member = kepler.continue_in_mu(
        _member_with_period(heavier, SETTINGS.butterfly_period), system, local=True
    )
    return both_ways(_require(member, "butterfly"), LONGEST)


def first_branch(
    births: Iterator[tuple[float, Cycle]], kind: Kind, parent: str, limit: Limit | None = None
) -> Branch:
    """The northern family that branches off at the first of some bifurcations."""
    for _, cycle in births:
        return Branch(facing_north(branch_off(cycle, kind)), limit, singular=True)
    raise SolverError(
        f"This family does not exist at this mass ratio, in this model: the {parent} ends "
        f"without the {kind} bifurcation at which it would be born."
    )


@cached_by_model
def low_circular(model: Model, sense: int) -> Branch:
    """The family of the secondary's low circular orbits, prograde (1) or retrograde (−1)."""
    low = _require(kepler.circular(_system(model), sense), "circular")
    return Branch(continue_into(low, model, "The family of low circular orbits"), LONGEST)


@cached_by_model
def detached_prograde(model: Model) -> list[Branch]:
    """The eastern low prograde orbits and the distant prograde ones, from their shortest period.

    In Hill's problem the prograde family forks into two of egg-shaped orbits, which mirror each
    other (Hénon's g and g′). A finite mass breaks the fork: the low orbits lead only to the western
    eggs. The eastern ones are found as their mirror image at a small mass, and continued in μ.
    """
    western = _member_with_period(
        low_circular(three_body(System.parse({"mu": SETTINGS.hill_mu})), 1), SETTINGS.egg_period
    )
    eastern = kepler.half_turn_image(western)
    eastern = eastern and kepler.continue_in_mu(eastern, _system(model), local=True)
    eastern = _require(eastern, "eastern prograde")
    folds = Branch(eastern.with_tangent(-eastern.tangent)).zeros(lambda cycle: cycle.rates[1])
    fold = _require(next(folds, None), "eastern prograde")
    return both_ways(fold, LONGEST)[::-1]


@cached_by_model
def eastern_prograde(model: Model) -> list[Branch]:
    """The eastern eggs and then, as in JPL's catalog, the rounder orbits just past their fold."""
    eggs, distant = detached_prograde(model)
    limit = SETTINGS.past_fold * distant.start.period
    past = Limit(lambda cycle: limit - cycle.period, "it turns into the distant prograde family")
    return [eggs, Branch(distant.start, past)]


def distant_prograde(model: Model) -> Iterator[Branch]:
    """The nearly symmetric prograde orbits: below the broken fork, and then above it."""
    above = detached_prograde(model)[1]
    fork = Limit(lambda cycle: above.start.period - cycle.period, "it turns into the western LPOs")
    yield Branch(low_circular(model, 1).start, fork)
    yield above


def resonant(model: Model, p: int, q: int, conjunction: bool) -> Iterator[list[Branch]]:
    """The pieces of a resonant family between its collisions, by rising eccentricity."""
    for low, high in kepler.clear_eccentricities(p, q, conjunction):
        yield _resonant_piece(model, p, q, conjunction, low, high)


@cached_by_model
def _resonant_piece(
    model: Model, p: int, q: int, conjunction: bool, low: float, high: float
) -> list[Branch]:
    def margin(cycle: Cycle) -> float:
        """Positive while it is prograde, and within half a revolution of the resonant period."""
        x, y, _, vx, vy, _ = cycle.nodes.T
        momentum = float(np.mean(x * (vy + x) - y * (vx - y)))
        return min(momentum, np.pi - abs(cycle.period - 2 * np.pi * q))

    limit = Limit(margin, "it leaves the resonance")
    for share in SETTINGS.eccentricity_shares[: None if low == 0 else 1]:
        seed = kepler.resonant_orbit(_system(model), p, q, low + share * (high - low), conjunction)
        if seed and margin(seed) > 0:
            return both_ways(seed, limit)
    return []


def _member_with_period(branch: Branch, period: float) -> Cycle:
    return next(branch.zeros(lambda cycle: cycle.period - period))


def _require(cycle: Cycle | None, name: str) -> Cycle:
    if cycle is None:
        raise SolverError(f"The {name} family could not be continued to this mass ratio.")
    return cycle


def mirrored(cycle: Cycle) -> Cycle:
    """An orbit's image in the plane of the primaries."""
    signs = np.append(np.tile(ABOUT_XY_PLANE, len(cycle.phases)), 1)
    return cycle.with_unknowns(cycle.unknowns * signs, cycle.tangent * signs)
