"""The `quasi-halo` stage: an invariant torus about a periodic orbit, and a trajectory upon it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import Field
from scipy.spatial import KDTree

from tubeway import (
    Array,
    Context,
    InputError,
    Orbit,
    PositiveLength,
    Result,
    SolverError,
    Stage,
    Trajectory,
    norm,
    propagate,
    states_at,
)
from tubeway_plugins.models.checks import check_same_model, check_same_system
from tubeway_plugins.orbits.quasi.results import (
    METRICS,
    format_length,
    projections,
    trajectory_metrics,
)
from tubeway_plugins.orbits.quasi.torus import SETTINGS as TORUS
from tubeway_plugins.orbits.quasi.torus import (
    FamilyConstraints,
    Torus,
    angles,
    continue_family,
    correct_trajectory,
    node_times,
)
from tubeway_plugins.phase_space.periodic.cycle import jacobi_gradient


@dataclass(frozen=True)
class QuasiHaloSettings:
    """The tuning of the first guess of a torus about a periodic orbit."""

    linear_width: float = 3e-3
    """The width of the first torus, as a fraction of the orbit's size: small enough for the
    linearised flow to be a good guess."""
    eigenvalue_tolerance: float = 1e-5
    """How close to the unit circle, and how far from the real axis, a centre's eigenvalue must be.
    It allows for the error of the monodromy matrix."""
    projection_steps: int = 3
    """Gauss-Newton steps from the orbit's nearest sample to its nearest point."""


SETTINGS = QuasiHaloSettings()


class QuasiHalo(Stage[Trajectory]):
    """A quasi-periodic orbit about a halo orbit, or about any other orbit that has a centre.

    It winds on an invariant torus with the periodic orbit's Jacobi constant.
    """

    orbit: Orbit
    """The periodic orbit. Its monodromy matrix must have complex eigenvalues of size 1."""
    width: PositiveLength
    """The largest distance from the periodic orbit."""
    revolutions: float = Field(10, gt=0, le=1000)
    """The length of the trajectory, in turns along the orbit."""
    mode: Literal["planar", "vertical"] | None = None
    """Of a stable orbit's two oscillations, the one in the plane of the primaries or the one across
    it. By default the faster, or the other if that one's tori end too soon."""

    metrics = METRICS | {"width_km": "The trajectory's largest distance from the periodic orbit."}

    def check(self, context: Context) -> None:
        orbit = self.orbit
        if not orbit.model.has_jacobi:
            raise InputError(
                "Tori are found only where the model has a Jacobi constant. Give an orbit of such "
                "a model, as 'cr3bp' is, and have `refine` carry the result into this one.",
                "orbit",
            )
        check_same_model(self.model, orbit.model)
        check_same_system(context, orbit)
        if not center_modes(orbit):
            raise InputError(
                "No torus surrounds this orbit: its monodromy matrix has no complex eigenvalues "
                "on the unit circle. Choose another member of its family.",
                "orbit",
            )
        if not center_modes(orbit, self.mode):
            raise InputError(
                f"This orbit has no stable {self.mode} oscillation, only the other. Leave the mode "
                "out, or choose another member of its family.",
                "mode",
            )
        size = orbit.amplitudes.max()
        if not 1e-6 * size <= self.width.of(orbit.model) <= 2 * size:
            low, high = (format_length(share * size, orbit.system) for share in (1e-6, 2))
            raise InputError(f"About this orbit it must be from {low} to {high}.", "width")

    def run(self, context: Context) -> Result:
        orbit, wanted, widest = self.orbit, self.width.of(self.orbit.model), 0.0

        def growth_needed(torus: Torus) -> Array:
            return np.array([wanted / distances(orbit, torus.surface()).max(), 1.0])

        for rotation, mode in center_modes(orbit, self.mode):
            seed = _linear_torus(
                orbit, rotation, mode, min(wanted, SETTINGS.linear_width * orbit.amplitudes.max())
            )
            constraints = _family_constraints(orbit, mode)
            levels = np.array([constraints(seed.curves[0])[0][0], orbit.jacobi])
            torus, done = continue_family(context, seed, constraints, levels, growth_needed)
            if done:
                break
            widest = max(widest, wanted / growth_needed(torus)[0] if torus is not seed else 0.0)
        else:
            raise SolverError(
                f"The tori about this orbit could be followed only to a width of "
                f"{format_length(widest, orbit.system)}, where they end or meet a resonance. "
                "Ask for less, or choose another orbit."
            )

        # Start so that the first revolution passes through the widest place.
        around = distances(orbit, torus.surface()).max(axis=1)
        t = node_times(torus.period, self.revolutions)
        trajectory = correct_trajectory(
            orbit.model, t, torus.states(angles(len(around))[around.argmax()], t)
        )
        width = distances(orbit, trajectory.legs[0].states).max() * orbit.system.length_km
        frequencies = np.array([2 * np.pi, torus.rotation]) / torus.period
        metrics = trajectory_metrics(trajectory, frequencies) | {"width_km": width}
        return Result(
            trajectory, metrics, figures=lambda: projections(trajectory, orbit.point, orbit)
        )


def center_modes(orbit: Orbit, mode: str | None = None) -> list[tuple[float, Array]]:
    """The rotation angle and eigenvector of each centre mode of an orbit, the fastest first.

    A centre mode is a complex pair of the monodromy matrix's eigenvalues on the unit circle. It is
    vertical if most of its eigenvector lies in z and ż.
    """
    values, vectors = np.linalg.eig(orbit.monodromy)
    others = np.argsort(-np.abs(values - 1))[:4]  # two are 1 on every periodic orbit
    tol = SETTINGS.eigenvalue_tolerance
    elliptic = (k for k in others if values[k].imag > tol and abs(abs(values[k]) - 1) < tol)
    modes = np.where(np.linalg.norm(vectors[2::3], axis=0) ** 2 > 0.5, "vertical", "planar")
    return [
        (float(np.angle(values[k])), vectors[:, k]) for k in elliptic if mode in (None, modes[k])
    ]


def distances(orbit: Orbit, states: Array) -> Array:
    """The distance of each state from the path of an orbit."""
    path = orbit.path
    t = path.t[KDTree(path.states[:, :3]).query(states[..., :3])[1]]
    longest = np.diff(path.t).max()
    for _ in range(SETTINGS.projection_steps):
        near = path.interpolate(t)
        offset, velocity = states[..., :3] - near[..., :3], near[..., 3:]
        step = np.vecdot(offset, velocity) / np.vecdot(velocity, velocity)
        t = (t + np.clip(step, -longest / 3, longest / 3)) % orbit.period
    return np.minimum(norm(offset), norm(states[..., :3] - path.interpolate(t)[..., :3]))


def _linear_torus(orbit: Orbit, rotation: float, mode: Array, width: float) -> Torus:
    """The torus of the linearised flow, at most `width` from the orbit at equal times."""
    t = orbit.period * np.arange(TORUS.segments) / TORUS.segments
    base, modes = states_at(orbit.path, t), [mode]
    for stm in propagate(orbit.model, base[:-1], t[:-1], t[1:], stm=True).stm:
        modes.append(stm @ modes[-1])
    offsets = (np.exp(1j * angles(TORUS.curve_points[0]))[:, None] * np.array(modes)[:, None]).real
    curves = base[:, None] + offsets * width / norm(offsets[..., :3]).max()
    return Torus(orbit.model, curves, orbit.period, rotation)


def _family_constraints(orbit: Orbit, mode: Array) -> FamilyConstraints:
    """The constraints that select a torus: its amplitude in the mode, and its Jacobi constant."""

    def constraints(curve: Array) -> tuple[Array, Array]:
        pattern = np.outer(np.exp(1j * angles(len(curve))), mode).real
        gradients = jacobi_gradient(orbit.model, curve, orbit.model.field(0.0, curve))
        values = np.sum(pattern * (curve - orbit.state)), orbit.model.jacobi_constant(curve).sum()
        return np.array(values) / len(curve), np.array([pattern, gradients]) / len(curve)

    return constraints
