"""Periodic orbits as plain functions, for stages that need many and have no spec for them."""

from collections.abc import Iterable

from tubeway import Model, Orbit, SolverError
from tubeway_plugins.phase_space.energy import check_open
from tubeway_plugins.phase_space.periodic import families
from tubeway_plugins.phase_space.periodic.continuation import both_ways
from tubeway_plugins.phase_space.periodic.conversion import as_cycle, as_orbit
from tubeway_plugins.phase_space.periodic.cycle import three_body
from tubeway_plugins.phase_space.periodic.homotopy import counterpart
from tubeway_plugins.phase_space.periodic.symmetry import has_every_symmetry
from tubeway_plugins.phase_space.periodic.targets import Target


def orbit_at(model: Model, point: str, jacobi: float) -> Orbit:
    """The first Lyapunov orbit of an autonomous model with a given Jacobi constant.

    In a model that has none, that is the mean of the CR3BP's along the orbit.
    """
    check_open(model, jacobi, point)
    target = Target("jacobi", jacobi)
    if has_every_symmetry(model):
        cycle = target.find([families.lyapunov(model, point)])
    else:
        plain = [families.lyapunov(three_body(model.system), point)]
        cycle = counterpart(model, target, lambda t: t.find(plain), "The Lyapunov family", point)
    return as_orbit(cycle, model, family="lyapunov", point=point, branch=None)


def relatives(orbit: Orbit, key: str, values: Iterable[float]) -> list[Orbit | None]:
    """The nearest members of an orbit's family at some values of a key, or None where it has none.

    The key is `jacobi`, `energy`, `period`, `ax`, `ay` or `az`, and the values are nondimensional.
    """
    ways = both_ways(as_cycle(orbit))
    names = {"family": orbit.family, "point": orbit.point, "branch": orbit.branch}
    found: list[Orbit | None] = []
    for value in values:
        try:
            member = Target(key, value).nearest([ways])
        except SolverError:
            found.append(None)
        else:
            found.append(as_orbit(member, orbit.model, **names))
    return found
