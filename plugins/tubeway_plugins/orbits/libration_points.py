"""The five equilibria of an autonomous model, their linear modes, and Hill's regions."""

import logging
from collections.abc import Iterator, Mapping
from typing import ClassVar

import numpy as np

from tubeway import Context, Figure, Model, Result, Scene, SolverError, Stage, Table
from tubeway_plugins.models.checks import check_autonomous
from tubeway_plugins.phase_space.energy import AtEnergy, jacobi_at
from tubeway_plugins.phase_space.modes import POINTS, linear_modes

QUANTITIES = {
    "x": "x in the rotating frame",
    "y": "y in the rotating frame",
    "z": "z in the rotating frame, in a model that is not symmetric about the plane,",
    "jacobi": "The Jacobi constant at rest",
    "energy": "The book's energy E at rest",
    "growth": "The rate λ at which the unstable mode grows, or zero,",
    "planar_frequency": "The frequency of the faster oscillation in the plane",
    "slow_frequency": "The frequency of the slower one, or zero,",
    "vertical_frequency": "The frequency of the oscillation across the plane",
    "distance_km": "The distance from the secondary",
}


class LibrationPoints(AtEnergy, Stage[Table]):
    """The five libration points, one in each row. With `jacobi` or `energy`, its Hill's region.

    A point that a model's further forces remove is left out, with a warning.
    """

    needs_energy: ClassVar[bool] = False
    metrics: ClassVar[Mapping[str, str]] = {
        **{
            f"{point.lower()}_{name}": f"{meaning} at {point}."
            for point in POINTS
            for name, meaning in QUANTITIES.items()
        },
        "case": "With an energy: its case, from 1 (necks closed) to 5 (no forbidden region).",
    }

    def check(self, context: Context) -> None:
        check_autonomous(context.model)
        self.check_conserved(context.model)

    def run(self, context: Context) -> Result:
        model, system, rows = context.model, context.system, {}
        for point in POINTS:
            try:
                rows[point] = _describe(model, point)
            except SolverError as error:
                logging.getLogger("tubeway").warning("%s", error)
        if not rows:
            raise SolverError("None of the CR3BP's libration points survives. Weaken the forces.")
        applies = {"distance_km": system.dimensional, "z": "xy" not in model.mirror_symmetries}
        applies |= dict.fromkeys(("jacobi", "energy"), model.has_jacobi)
        names = [name for name in QUANTITIES if applies.get(name, True)]
        columns = {name: np.array([row[name] for row in rows.values()]) for name in names}
        metrics = {f"{p.lower()}_{name}": row[name] for p, row in rows.items() for name in names}
        limits = np.sort([row["jacobi"] for row in rows.values()])[::-1][:4]
        if self.has_energy:
            levels = [self.jacobi_in(system)]
            metrics["case"] = 1 + int((levels[0] < limits).sum())
        else:
            levels = [limits[0] + np.ptp(limits[:2]) / 2, *(limits[:-1] + limits[1:]) / 2]
        table = Table({"point": np.array(list(rows)), **columns}, {"mu": system.mu})
        return Result(
            table, metrics, figures=lambda: _hill_region_figures(model, list(rows), levels)
        )


def _describe(model: Model, point: str) -> dict[str, float]:
    state, modes, system = model.libration_point(point), linear_modes(model, point), model.system
    assert system
    jacobi, slow = jacobi_at(model, point), modes.unstable.rate
    distance_km = np.hypot.reduce(state[:3] - [1, 0, 0] + [system.mu, 0, 0]) * system.length_km
    frequencies = modes.planar.frequency, slow.imag, modes.vertical.frequency
    values = [*state[:3], jacobi, system.energy_of(jacobi), slow.real, *frequencies, distance_km]
    return dict(zip(QUANTITIES, map(float, values), strict=True))


def _hill_region_figures(model: Model, points: list[str], levels: list[float]) -> Iterator[Figure]:
    """Plot Hill's regions: the whole system, and for a small secondary its necks too."""
    assert model.system
    if not model.has_jacobi:
        yield Scene("The libration points", model).bodies().libration_points().include(*points)
        return
    l3_jacobi = jacobi_at(model, "L3") if "L3" in points else np.inf
    for jacobi in levels:
        views = {"Hill's region": points}
        if jacobi > l3_jacobi and model.system.mu < 0.01:
            views["The necks"] = points[:2]
        for title, shown in views.items():
            scene = Scene(f"{title} at C = {jacobi:.8g}", model, plane="xy")
            yield scene.forbidden(jacobi).bodies().libration_points().include(*shown)
