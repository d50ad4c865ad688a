"""Tables of periodic orbits, with the columns of JPL's Three-Body Periodic Orbit Catalog."""

import json
import re
from collections.abc import Sequence
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from tubeway import DAY_S, Array, Event, Format, InputError, Model, System, Table, propagate
from tubeway_plugins.orbits.periodic.rounding import rounding_errors
from tubeway_plugins.phase_space.periodic.bifurcations import stacked_stability_indices
from tubeway_plugins.phase_space.periodic.conversion import phase_zero, phase_zero_rank
from tubeway_plugins.phase_space.periodic.cycle import Cycle, distances
from tubeway_plugins.results import COMPONENTS

COLUMNS = (*COMPONENTS, "jacobi", "period", "stability", "index_1", "index_2", "index_imaginary")
PERTURBED = "perturbed"  # the note on a table of orbits that are not the CR3BP's
SAME_MU = 5e-3  # the most by which a mass ratio differs once a spreadsheet has rounded it
EQUAL_MU = 1e-6  # by less than which the mass ratios of successive ephemerides differ


def describe(cycles: Sequence[Cycle]) -> Array:
    """For each orbit: its `COLUMNS`, 1 if it dips into the primary, and its periapsis in km."""
    meshes = (list(same) for _, same in groupby(cycles, lambda cycle: cycle.phases.tobytes()))
    return np.vstack([np.empty((0, len(COLUMNS) + 2)), *map(_describe_one_mesh, meshes)])


def _describe_one_mesh(cycles: list[Cycle]) -> Array:
    stack, count = Cycle.stack(cycles), len(cycles[0].phases)
    system, surface = stack.system, stack.system.primary.radius_km / stack.system.length_km
    sphere = Event.sphere(system.primary.name, surface, record=False)
    events = [sphere, Event.plane("y"), Event.periapsis(system.secondary.name)]
    coasts = stack.model, stack.nodes, 0.0, stack.arc_times
    arcs = propagate(*coasts, events=events, tolerance=stack.tolerance)
    # Where a crossing is a periapsis too, only one of them may be reported. So pool them.
    arc, _, points = map(np.concatenate, zip(*arcs.hits[1:], strict=True))
    order = np.argsort(arc)
    orbit, points = arc[order] // count, points[order]

    first, second = distances(system, stack.nodes).min(axis=1).T
    np.minimum.at(second, orbit, distances(system, points)[:, 1])
    dipped = (first < surface) | arcs.counts[..., 0].any(axis=1)

    crossing = np.abs(points[:, 1]) < 1e-12 * np.abs(points[:, 4])
    edges = np.searchsorted(orbit[crossing], range(len(cycles) + 1))
    crossings, reach = points[crossing], phase_zero_rank(system, points[crossing])
    # A crossing that falls on a node is missed.
    clear = (np.abs(stack.nodes[..., 1]) > 1e-8 * np.abs(stack.nodes[..., 4])).all(axis=1)
    states = [
        crossings[a + reach[a:b].argmax()] if sure and b > a else phase_zero(cycle)[1]
        for cycle, (a, b), sure in zip(cycles, pairwise(edges), np.ravel(clear), strict=True)
    ]
    pairs = stacked_stability_indices(stack)
    multiplier = abs(np.exp(np.arccosh(pairs))).max(axis=1)
    figures = stack.jacobi, stack.unknowns[:, -1], (multiplier + 1 / multiplier) / 2
    return np.column_stack(
        [states, *figures, pairs.real, abs(pairs[:, 0].imag), dipped, second * system.length_km]
    )


def tabulate(model: Model, rows: Array, **first: Sequence[object]) -> Table:
    """The table of some described orbits, after the columns `first`."""
    (*figures, dipped, secondary_km), system = rows.T, model.system
    assert system
    columns = {name: np.array(column) for name, column in first.items()}
    columns |= dict(zip(COLUMNS, figures, strict=True))
    if not model.has_jacobi:
        del columns["jacobi"]
    if system.dimensional:
        columns["period_days"] = columns["period"] * system.time_s / DAY_S
        columns["periapsis_km"] = secondary_km
    impact = (dipped > 0) | (secondary_km < system.secondary.radius_km)
    notes = {"mu": system.mu} | ({} if model.is_cr3bp else {PERTURBED: True})
    return Table(columns | {"impact": impact}, notes)


def _column_name(heading: str) -> str:
    """Our name for a column, from ours or JPL's: "vx0 (LU/TU)" is vx."""
    name, unit = re.fullmatch(r"([^(\[]*)(.*)", heading.lower(), re.DOTALL).groups()  # type: ignore[union-attr]
    name = "_".join(name.split()).removesuffix("0")
    if re.search(r"day|km|\bd\b|\bs\b", unit):
        return f"{name} with a unit"
    return {"mass_ratio": "mu"}.get(name, name)


def read_catalog(path: Path) -> Table:
    """A CSV file, an answer of JPL's API, or a table that was exported as JSON."""
    if not (text := Format.text(path)).lstrip().startswith(("{", "[")):
        table = Format.load(path, use="tubeway:csv")
        if not isinstance(table, Table):
            raise InputError(f"'{path}' holds a trajectory. Read it with `import`.", "file")
        return table
    try:
        answer = json.loads(text)
        if "columns" in answer:
            return Table(_numeric(answer["columns"]), answer.get("notes", {}))
        columns = zip(answer["fields"], zip(*answer["data"], strict=True), strict=True)
        mu = answer.get("system", {}).get("mass_ratio")
        return Table(_numeric(dict(columns)), {} if mu is None else {"mu": float(mu)})
    except json.JSONDecodeError as error:
        raise InputError(f"'{path}' is not whole JSON: {error}. Fetch it again.", "file") from None
    except (AttributeError, LookupError, TypeError, ValueError):
        raise InputError(
            f"'{path}' lists no orbits. An answer of JPL's API has `fields`, and rows of that "
            "length in `data`. Check the query that fetched it.",
            "file",
        ) from None


def _numeric(columns: dict[str, Any]) -> dict[str, Array]:
    """JPL's API gives some numbers as text, so as to keep their digits."""

    def parsed(cells: Any) -> Array:
        try:
            return np.array(cells, float)
        except ValueError:
            return np.array(cells, str)

    return {name: parsed(cells) for name, cells in columns.items()}


def read_row(
    table: Table, system: System, source: str, row: int | None, id: int | None
) -> tuple[Array, str | None]:
    """The state and the period in the row with a number or an id, and any warning about its μ.

    `source` is the table's key.
    """
    columns = {_column_name(name): column for name, column in table.columns.items()}
    if missing := [name for name in (*COMPONENTS, "period") if name not in columns]:
        raise InputError(
            f"The {source} has no nondimensional column '{missing[0]}'. It needs x, y, z, vx, vy, "
            "vz and period, or the headings that JPL's catalog exports.",
            source,
        )
    index = _row_index(columns, len(table), source, row, id)

    def number(name: str) -> float:
        cell = columns[name][index]
        try:
            if np.isfinite(value := float(cell)) and (value > 0 or name in COMPONENTS):
                return value
        except ValueError:
            pass
        raise InputError(
            f"In row {index + 1} of the {source}, '{cell}' is not a valid {name}. Export the "
            "catalog again, and have any spreadsheet keep its cells as text.",
            source,
        )

    mu = number("mu") if "mu" in columns else table.notes.get("mu", system.mu)
    differs = f"The {source} is for mu = {mu:.9g}, but the system has mu = {system.mu:.9g}."
    if abs(mu / system.mu - 1) > SAME_MU:
        raise InputError(
            f"{differs} Name its system, or give system = {{ mu = {mu!r} }}.", "system"
        )
    warning = None
    if abs(mu - system.mu) > max(EQUAL_MU * mu, rounding_errors([mu])[0]):
        name = f'name = "{system.name}", ' if system.dimensional else ""
        warning = (
            f"{differs} So the orbit found is not quite the {source}'s. "
            f"For that one, give system = {{ {name}mu = {mu!r} }}."
        )
    return np.array([number(name) for name in (*COMPONENTS, "period")]), warning


def _row_index(
    columns: dict[str, Array], rows: int, source: str, row: int | None, id: int | None
) -> int:
    if not rows:
        raise InputError(f"The {source} has no rows. Give one that lists some orbits.", source)
    if id is None:
        if row is None and rows > 1 or (row or 1) > rows:
            raise InputError(f"The {source} has {rows} rows. Give a row from 1 to {rows}.", "row")
        return (row or 1) - 1
    if "id" not in columns or columns["id"].dtype.kind not in "iuf":
        raise InputError(f"The {source} has no column of numeric ids. Give a row instead.", "id")
    ids = columns["id"]
    if len(matches := np.flatnonzero(ids == id)) != 1:
        raise InputError(
            f"{len(matches) or 'No'} rows of the {source} have the id {id}. Its ids run from "
            f"{np.nanmin(ids):.0f} to {np.nanmax(ids):.0f}; give one of them, or a row.",
            "id",
        )
    return int(matches[0])
