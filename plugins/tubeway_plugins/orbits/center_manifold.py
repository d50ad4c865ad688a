"""The `center-manifold` stage: the normal form at L1 or L2, and how far it can be trusted."""

from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from tubeway import Array, Context, Figure, Result, Scene, Stage, Table, norm
from tubeway_plugins.models.checks import check_three_body
from tubeway_plugins.phase_space.centers import center_manifold
from tubeway_plugins.phase_space.energy import AtEnergy
from tubeway_plugins.phase_space.series.polynomials import exponents
from tubeway_plugins.phase_space.series.reduction import CenterManifold, sphere_points
from tubeway_plugins.phase_space.three_sphere import ThreeSphere, three_sphere
from tubeway_plugins.results import COMPONENTS


class CenterManifoldStage(AtEnergy, Stage[CenterManifold]):
    """The Lie-series normal form at L1 or L2, and the reduction to its centre manifold.

    With an energy it also gives the three-sphere of bound orbits about the point: the normally
    hyperbolic invariant manifold.
    """

    point: Literal["L1", "L2"]
    """The libration point."""
    order: int = Field(15, ge=3, le=22)
    """The degree of the Hamiltonian. The work doubles with about each order and a half."""
    samples: int = Field(2000, ge=1, le=1_000_000)
    """The number of rows in the table `sphere`."""

    needs_energy: ClassVar[bool] = False
    metrics = {"sphere_error_km": "How far the three-sphere may lie from the true one."}
    tables = {
        "hamiltonian": "The reduced Hamiltonian: powers of q2, q3, p2 and p3, and coefficients.",
        "errors": "By amplitude, how far the reduced flow strays from the true one in unit time.",
        "sphere": "With an energy: bound states, with their unstable and stable directions.",
    }

    def check(self, context: Context) -> None:
        check_three_body(context.model)
        self.check_open(context.system, self.point)

    def run(self, context: Context) -> Result:
        manifold = center_manifold(context, context.model, self.point, self.order)
        powers, present = exponents(4, self.order), np.abs(manifold.reduced) > 1e-15
        present &= (powers[:, 0] + powers[:, 3]) % 2 == 0  # the others are round-off
        terms = dict(zip(("q2", "q3", "p2", "p3"), powers[present].T, strict=True))
        tables = {
            "hamiltonian": Table(terms | {"coefficient": manifold.reduced[present]}),
            "errors": _error_table(manifold),
        }
        metrics, sphere = {}, None
        if self.has_energy:
            sphere = three_sphere(manifold, self.jacobi_in(context.system))
            tables["sphere"] = _sphere_table(sphere, self.samples)
            metrics["sphere_error_km"] = sphere.error * context.system.length_km
        return Result(manifold, metrics, tables, lambda: _figures(manifold, sphere))


def _error_table(manifold: CenterManifold) -> Table:
    amplitudes, jacobi, *lengths = manifold.accuracy.T
    system, columns = manifold.system, {"amplitude": amplitudes, "jacobi": jacobi}
    for name, length in zip(("distance", "error"), lengths, strict=True):
        columns[name + "_km" * system.dimensional] = length * manifold.neck.gamma * system.length_km
    return Table(columns, {"mu": system.mu, "order": manifold.order})


def _sphere_table(sphere: ThreeSphere, count: int) -> Table:
    states = sphere.states(sphere_points(count))
    parts: dict[str, Array] = {"": states}
    parts |= {f"{kind}_": sphere.directions(states, kind) for kind in ("unstable", "stable")}
    columns = {
        p + axis: part[:, i] for p, part in parts.items() for i, axis in enumerate(COMPONENTS)
    }
    return Table(columns, {"mu": sphere.system.mu, "jacobi": sphere.jacobi})


def _figures(manifold: CenterManifold, sphere: ThreeSphere | None) -> list[Figure]:
    unit = " (km)" if manifold.system.dimensional else ""
    labels = f"largest distance from {manifold.point}{unit}", f"error after unit time{unit}"
    errors = Figure("The reduced flow against the true one", *labels, log_x=True, log_y=True)
    for order in sorted({max(manifold.order * share // 3, 3) for share in (1, 2, 3)}):
        columns = list(_error_table(manifold.truncated(order)).columns.values())
        errors.line(np.column_stack(columns[2:]), f"order {order}")
    if sphere is None:
        return [errors]
    states = sphere.states(sphere_points(6000))
    scene = Scene(f"The three-sphere at C = {sphere.jacobi:.7g}", manifold.model)
    speeds = norm(states[:, 3:])
    scene.bodies().libration_points(manifold.point).include(manifold.system.secondary.name)
    return [errors, scene.points(states, "bound states", speeds, size=2, label="speed")]
