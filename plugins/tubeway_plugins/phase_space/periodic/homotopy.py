"""Continuation of a periodic orbit from the CR3BP into another model.

The homotopy's accelerations are a₀ + s (a₁ − a₀), where a₀ is the CR3BP's and a₁ the model's. The
share s grows from 0 to 1 by natural-parameter continuation with a secant predictor.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from tubeway import Array, Model, SolverError, System, Terms
from tubeway_plugins.phase_space.energy import jacobi_at
from tubeway_plugins.phase_space.periodic.continuation import Branch, Limit, both_ways
from tubeway_plugins.phase_space.periodic.corrector import correct
from tubeway_plugins.phase_space.periodic.cycle import Cycle, remesh, three_body
from tubeway_plugins.phase_space.periodic.targets import Target


@dataclass(frozen=True)
class HomotopySettings:
    """The tuning of the homotopy. Distances are relative to the orbit's size."""

    max_miss: float = 0.03
    """An orbit that lands farther from its prediction may belong to another family."""
    shortest_step: float = 1e-3
    """Relative to the share reached so far. It sets how well the end of an orbit is located."""
    least_share: float = 1e-6
    """An orbit that does not survive so little of the forces has no counterpart."""
    max_slide: float = 0.3
    """How far an orbit may then move along its family, to reach the value asked for."""
    least_cosine: float = 0.7
    """On that way the tangent may turn by 45°. A sharper bend is a broken bifurcation, which leads
    into another family."""
    restarts: int = 4
    """If the value is out of reach, how many members of the CR3BP are tried, each shifted by the
    last miss."""
    secant_step: float = 1e-4
    """The first step of the secant method: far above rounding, and well within the linear range."""
    secant_iterations: int = 6
    """They reach `tolerance` from any value that is within one step."""
    tolerance: float = 1e-11
    """Relative to the value. It is a little above the corrector's error."""


SETTINGS = HomotopySettings()


class HomotopyModel(Model):
    """The CR3BP, with a `share` of all that another model in its frame adds to it."""

    system: System
    whole: Model
    share: float

    def parameters(self, t: float) -> Sequence[float]:
        return [*self.whole.parameters(t), self.system.mu, self.share]

    def accelerations(self, t: Any, state: Terms, p: Terms, m: Any) -> Terms:
        plain = three_body(self.system).accelerations(t, state, p[-2:-1], m)
        whole = self.whole.accelerations(t, state, p[:-2], m)
        return [a + p[-1] * (b - a) for a, b in zip(plain, whole, strict=True)]

    def body_states(self, t: Any, p: Terms, m: Any) -> Mapping[str, Terms]:
        return self.whole.body_states(t, p[:-2], m)

    def breaks(self, start: float, end: float) -> Array:
        return self.whole.breaks(start, end)

    def to_inertial(self, t: Array, states: Array) -> tuple[Array, Array]:
        return self.whole.to_inertial(t, states)

    def from_inertial(self, seconds: Array, states: Array) -> tuple[Array, Array]:
        return self.whole.from_inertial(seconds, states)

    @staticmethod
    def of(whole: Model, share: float) -> Model:
        """The model at a share. It takes its traits from the whole model, which spares their
        trials.
        """
        if share == 1:
            return whole
        assert whole.system
        model = HomotopyModel(system=whole.system, whole=whole, share=share)
        same = {name: getattr(whole, name) for name in ("autonomous", "mirror_symmetries")}
        vars(model).update(same, is_cr3bp=False, has_jacobi=False)
        return model


def continue_into(cycle: Cycle, model: Model, what: str) -> Cycle:
    """An orbit of the CR3BP in an autonomous model, at the same place along its family.

    `what` names it, if it ends on the way.
    """
    if model.is_cr3bp:
        return cycle
    share, step, slope = 0.0, 1.0, 0 * cycle.unknowns
    while step > max(SETTINGS.shortest_step * share, SETTINGS.least_share):
        ahead = min(share + step, 1.0)
        unknowns = cycle.unknowns + (ahead - share) * slope
        guess = replace(cycle, model=HomotopyModel.of(model, ahead), unknowns=unknowns)
        found = correct(guess)
        miss = guess.length(found.unknowns - unknowns) if found else 1.0
        if not found or miss > SETTINGS.max_miss:
            step = (ahead - share) / (2 if share else 4)
        elif ahead == 1:
            return found
        else:
            slope = (found.unknowns - cycle.unknowns) / (ahead - share)
            cycle, share, step = (
                remesh(found),
                ahead,
                step * (2 if miss < SETTINGS.max_miss / 4 else 1),
            )
            slope *= cycle is found
    raise SolverError(describe_failure(what, cycle, model, share))


def describe_failure(what: str, last: Cycle, model: Model, share: float) -> str:
    """The message for an orbit that could be continued only to a `share` of a model."""
    period, ay = (Target(key, 0.0).describe_value(last) for key in ("period", "ay"))
    cause = ""
    if model.autonomous and not model.has_jacobi:
        cause = "The model has no Jacobi constant, so its forces may change the energy each turn. "
    return (
        f"{what} ends on the way from the CR3BP, at {min(100 * share, 99):.2g}% of what this model "
        f"adds to it, with {period} and {ay}. {cause}Ask for another member, or have `refine` find "
        "a trajectory near the three-body orbit."
    )


def counterpart(
    model: Model,
    target: Target,
    plain: Callable[[Target], Cycle],
    what: str,
    point: str,
) -> Cycle:
    """The member of a family with some value, continued from one that `plain` finds in the CR3BP.

    A model that breaks a symmetry joins the families anew at each bifurcation, so that following
    one from its start would lead unnoticed into another. So the continued member only slides a
    short way to the value, and round no sharp bend. The libration `point` shows how far the model
    shifts the energies.
    """
    assert model.system
    value = target.value
    if target.key in ("jacobi", "energy"):
        with suppress(SolverError):
            shift = jacobi_at(model, point) - jacobi_at(model.system, point)
            value -= shift if target.key == "jacobi" else -shift / 2
    best = None
    for _ in range(SETTINGS.restarts):
        source = plain(Target(target.key, value))
        cycle = continue_into(source, model, what)
        if best and abs(target.miss(cycle)) >= abs(target.miss(best)):
            break
        best = cycle
        with suppress(SolverError):
            return _secant_search(cycle, target) or target.nearest(
                [both_ways(cycle, _same_family_limit(cycle))]
            )
        value = target.measure(source) - target.miss(cycle)
    wanted = target.describe_value(cycle, target.value)
    raise SolverError(
        f"{what} has no member with {wanted} that could be reached in this model. "
        f"The nearest has {target.describe_value(best or cycle)}."
    )


def _secant_search(cycle: Cycle, target: Target) -> Cycle | None:
    """The member with the value, by the secant method, if it is less than a step away."""
    places, misses = [0.0, SETTINGS.secant_step], [target.miss(cycle)]
    for _ in range(SETTINGS.secant_iterations):
        if not (
            member := correct(cycle.with_unknowns(cycle.unknowns + places[-1] * cycle.tangent))
        ):
            break
        misses.append(target.miss(member))
        if abs(misses[-1]) < SETTINGS.tolerance * abs(target.value):
            return member
        rise = misses[-1] - misses[-2]
        places.append(places[-1] - misses[-1] * (places[-1] - places[-2]) / (rise or 1e-300))
        if abs(places[-1]) > SETTINGS.max_miss / 3:
            break
    return None


def _same_family_limit(start: Cycle) -> Limit:
    """The bound within which a family is surely still the one that `start` belongs to."""

    def margin(cycle: Cycle) -> float:
        cosine = abs((cycle.tangent * start.tangent) @ start.weights**2)
        return min(
            cosine - SETTINGS.least_cosine,
            1 - start.length(cycle.unknowns - start.unknowns) / SETTINGS.max_slide,
        )

    return Limit(margin, "it may turn into another family")


def closest_member(target: Target, branches: Iterable[Branch]) -> Cycle:
    """Of a family's members that lie well off its ends, the one that comes closest to a value."""
    ways = list(branches)
    members = [step.last for way in ways for step in list(way)[1:-1]]
    if not members:
        raise target.out_of_range(ways)
    return min(members, key=lambda member: abs(target.miss(member)))
