"""The stage that follows a whole family of periodic orbits, and finds where others branch off."""

from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any, ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from tubeway import (
    Array,
    Context,
    Figure,
    InputError,
    Model,
    Orbit,
    Result,
    Scene,
    SolverError,
    Stage,
    Table,
)
from tubeway_plugins.models.checks import check_autonomous, check_same_system, same_dynamics
from tubeway_plugins.orbits.periodic.catalog import describe, tabulate
from tubeway_plugins.phase_space.periodic.bifurcations import (
    Kind,
    bifurcations,
    branch_off,
    facing_north,
)
from tubeway_plugins.phase_space.periodic.continuation import CLOSED, Branch, Limit, both_ways
from tubeway_plugins.phase_space.periodic.conversion import as_cycle
from tubeway_plugins.phase_space.periodic.cycle import Cycle
from tubeway_plugins.phase_space.periodic.homotopy import continue_into
from tubeway_plugins.phase_space.periodic.targets import Choice, Target

MEMBERS_DRAWN = 40  # more would blot the figure
BATCH = 100  # members that are described together, between reports of progress


class Bifurcation(NamedTuple):
    """A bifurcation, and the first member of the new family on each side of it."""

    kind: Kind
    cycle: Cycle
    sides: list[Cycle]


class Family(Stage[Table]):
    """The family of a periodic orbit, both ways from it, as a table with JPL's columns."""

    orbit: Orbit
    """Any member. One of the CR3BP is first continued into `model`, if that is given."""
    until: Choice | None = None
    """Where to stop, such as `{ jacobi = 2.99 }`. By default at the family's two ends."""
    count: int = Field(200, ge=2, le=100_000)
    """How many members to list, evenly spaced along the family."""
    tolerance: float | None = Field(None, ge=1e-16, le=1e-11)
    """The integrator's tolerance. By default its best."""

    metrics: ClassVar[Mapping[str, str]] = {
        "jacobi_min": "The least Jacobi constant in the table, if the model has one.",
        "jacobi_max": "The greatest.",
        "period_min": "The shortest period in the table.",
        "period_max": "The longest.",
        "branch_jacobi": "The Jacobi constants of the tangent bifurcations, in the table's order.",
        "doubling_jacobi": "Those of the period-doubling bifurcations.",
        "impacts": "How many of the members pass below a body's surface.",
    }
    tables: ClassVar[Mapping[str, str]] = {
        "bifurcations": "The members at which another family branches off, with their `kind`.",
        "branches": "A member of each such family, under the bifurcation's `id`. Where the family "
        "leaves both ways, the other has the negative id. `periodic-orbit` takes these rows.",
        "ends": "Why the table begins and ends where it does.",
    }

    def check(self, context: Context) -> None:
        own, model = self.orbit.model, self.model or self.orbit.model
        if not own.autonomous:
            raise InputError(
                "A resonant orbit has no family, since the model fixes its period. Sweep a key of "
                "the model instead, or give an orbit of an autonomous model such as 'cr3bp'.",
                "orbit",
            )
        check_autonomous(model)
        check_same_system(context, self.orbit)
        if not (own.is_cr3bp or same_dynamics(own, model)):
            raise InputError("The orbit has a perturbed model of its own. Leave this out.", "model")
        if self.until:
            self.until.check_conserved(model, "until.")
            self.until.target(context.system, "until.")

    def run(self, context: Context) -> Result:
        system, start = context.system, as_cycle(self.orbit, self.tolerance)
        model = self.model or self.orbit.model
        if self.orbit.model.is_cr3bp:
            start = continue_into(start, model, "The orbit")
        target = self.until.target(system) if self.until else None
        forward, backward = ways = both_ways(start, target and _limit(target, start))
        with context.progress("Following the family") as advance:
            for step in (step for way in ways for step in way):
                advance(note=f"period {step.last.period:.6f}")
                if forward.end == CLOSED:
                    backward.end = CLOSED
        if not (forward.steps or backward.steps):
            raise SolverError(
                "No other periodic orbit lies beside this one. In a model with neither a Jacobi "
                "constant nor a symmetry that reverses time, they are isolated."
            )
        if target and not any(way.limited for way in ways):
            raise target.out_of_range(ways)

        rows: dict[int, Array] = {}
        shown, drawn = [], np.linspace(0, self.count - 1, MEMBERS_DRAWN).round()
        with context.progress("Listing its members", self.count) as advance:
            members = _evenly_spaced_members(backward, forward, self.count)
            while batch := dict(islice(members, BATCH)):
                rows.update(zip(batch, describe(list(batch.values())), strict=True))
                shown += [member for k, member in batch.items() if k in drawn]
                advance(len(batch))
        with context.progress("Locating its bifurcations"):
            found = [*_confirmed_bifurcations(backward)[::-1], *_confirmed_bifurcations(forward)]

        table = tabulate(
            model, np.array([rows[k] for k in sorted(rows)]), id=range(1, self.count + 1)
        )
        metrics = _metrics(model, table, found)
        ends = Table(
            {"id": np.array([1, self.count]), "reason": np.array([backward.end, forward.end])}
        )
        tables = _bifurcation_tables(model, found) | {"ends": ends}
        return Result(
            table, metrics, tables, lambda: _figures(model, table, tables["bifurcations"], shown)
        )


def _metrics(model: Model, table: Table, found: list[Bifurcation]) -> dict[str, Any]:
    metrics = {
        f"{name}_{extreme.__name__}": extreme(table[name])
        for name in ("jacobi", "period")
        if name in table.columns
        for extreme in (min, max)
    }
    if model.has_jacobi:
        metrics["branch_jacobi"] = [b.cycle.jacobi for b in found if b.kind == "tangent"]
        metrics["doubling_jacobi"] = [b.cycle.jacobi for b in found if b.kind != "tangent"]
    return metrics | {"impacts": table["impact"].sum()}


def _limit(target: Target, start: Cycle) -> Limit:
    if abs(side := target.miss(start)) < 1e-11:
        raise InputError(f"The orbit already has this {target.key}. Give another value.", "until")
    return Limit(lambda cycle: target.miss(cycle) / side, "it reaches the given limit")


def _evenly_spaced_members(
    backward: Branch, forward: Branch, count: int
) -> Iterator[tuple[int, Cycle]]:
    """Numbered members at even arclengths, short of any end at which the family is singular."""
    behind, ahead = (
        np.cumsum([0.0, *(step.length for step in way)]) for way in (backward, forward)
    )
    margin = (behind[-1] + ahead[-1]) / count / 10
    first, last = (
        margin * (not backward.limited) - behind[-1],
        ahead[-1] - margin * (not forward.limited),
    )
    wanted = np.linspace(first, last, count)
    behind_start = np.flatnonzero(wanted < 0)[::-1]
    for way, lengths, rows in [
        (backward, behind, behind_start),
        (forward, ahead, np.flatnonzero(wanted >= 0)),
    ]:
        places = np.interp(np.abs(wanted[rows]), lengths, np.arange(len(lengths)))
        yield from zip(rows, way.along(places), strict=True)


def _confirmed_bifurcations(way: Branch) -> list[Bifurcation]:
    """The bifurcations, in order, that are confirmed by a step along the new family."""
    found = []
    for kind, cycle in bifurcations(way):
        start = facing_north(branch_off(cycle, kind))
        # The two sides of a period doubling are one orbit, half a period apart.
        sides = both_ways(start, singular=True)[: 2 if kind == "tangent" else 1]
        if members := [step.last for side in sides if (step := next(iter(side), None))]:
            found.append(Bifurcation(kind, cycle, members))
    return found


def _bifurcation_tables(model: Model, found: list[Bifurcation]) -> dict[str, Table]:
    ids, kinds = range(1, len(found) + 1), [bifurcation.kind for bifurcation in found]
    new_members = {
        sign * id: member
        for id, bifurcation in zip(ids, found, strict=True)
        for sign, member in zip((1, -1), bifurcation.sides, strict=False)
    }
    return {
        "bifurcations": tabulate(model, describe([f.cycle for f in found]), id=ids, kind=kinds),
        "branches": tabulate(model, describe(list(new_members.values())), id=list(new_members)),
    }


def _figures(model: Model, table: Table, found: Table, shown: list[Cycle]) -> Iterator[Figure]:
    scene, gap = Scene("The family", model).bodies().libration_points(), np.full((1, 6), np.nan)
    yield scene.line(
        np.vstack([part for c in shown for part in (c.path.states, gap)]), "members", width=1
    )

    key, label = ("jacobi", "Jacobi constant") if model.has_jacobi else ("x", "x at phase zero")
    chart = Figure(f"Period and {label}", x=label, y="period")
    curve = np.column_stack([table[key], table["period"]])
    chart.line(curve, "family")
    if table["impact"].any():
        chart.points(curve[table["impact"]], "below a surface", size=4)
    for kind in dict.fromkeys(found["kind"]):
        places = np.column_stack([found[key], found["period"]])[found["kind"] == kind]
        chart.points(places, str(kind), size=9, symbol="diamond")
        chart.labels(places, [str(id) for id in found["id"][found["kind"] == kind]])
    yield chart

    chart = Figure(
        "Stability indices: stable between the rules", x="member", y="asinh of the index"
    )
    for name in ("index_1", "index_2"):
        chart.line(np.column_stack([table["id"], np.arcsinh(table[name])]), name)
    yield chart.rule(y=np.arcsinh(1.0), name="+1").rule(y=np.arcsinh(-1.0), name="−1")
