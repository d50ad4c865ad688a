"""What the stages that end in a quasi-periodic trajectory report and draw."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from tubeway import Array, Figure, Orbit, Scene, System, Trajectory

METRICS = {
    "ax_km": "Half the trajectory's extent in x.",
    "ay_km": "Its largest |y|.",
    "az_km": "Its largest |z|.",
    "jacobi": "The Jacobi constant.",
    "energy": "The book's energy E.",
    "frequencies": "The two angular frequencies of the torus.",
}


def format_length(length: float, system: System) -> str:
    """A nondimensional length as text, in km if the system has units, for a message."""
    return f"{float(f'{length * system.length_km:.4g}'):.10g}{' km' * system.dimensional}"


def trajectory_metrics(trajectory: Trajectory, frequencies: Array) -> dict[str, Any]:
    """The `METRICS` of a trajectory."""
    system, (leg,) = trajectory.system, trajectory.legs
    assert system
    x, y, z = leg.interpolate(np.linspace(leg.t[0], leg.t[-1], 4 * len(leg.t)))[:, :3].T
    lengths = np.array([np.ptp(x) / 2, np.abs(y).max(), np.abs(z).max()]) * system.length_km
    jacobi = float(leg.model.jacobi_constant(leg.states[0]))
    values = [*lengths, jacobi, system.energy_of(jacobi), list(frequencies)]
    return dict(zip(METRICS, values, strict=True))


def projections(
    trajectory: Trajectory, point: str | None, orbit: Orbit | None = None
) -> Iterator[Figure]:
    """Plot the trajectory in space and in the three planes, with any base periodic orbit."""
    for plane in (None, "xy", "xz", "yz"):
        title = f"Seen in the {plane} plane" if plane else "In the rotating frame"
        scene = Scene(title, trajectory.model, plane=plane).bodies().libration_points()
        scene.trajectory(trajectory, width=1.0)
        if orbit:
            scene.orbit(orbit, "periodic orbit", "#d1495b")
        yield scene.include(point) if point else scene
