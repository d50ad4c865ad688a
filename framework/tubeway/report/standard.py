"""The figures that an orbit, a tube or a trajectory has, whichever stage made it."""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from tubeway.report.display_units import burns_of, units_of
from tubeway.report.encounters import SETTINGS as ENCOUNTER
from tubeway.report.encounters import Encounter, RelativeMotion, relative_states, title_of
from tubeway.report.figure import Figure, join_curves
from tubeway.report.scene import FLAT, Plane, Scene
from tubeway.report.viewpoint import Viewpoint, drawable, sample_times
from tubeway.space.arrays import Array, norm
from tubeway.space.frames import RotatingFrame
from tubeway.space.leg import Leg
from tubeway.space.orbit import Orbit
from tubeway.space.systems import System
from tubeway.space.trajectory import Trajectory
from tubeway.space.tube import Tube


def standard_figures(value: Any) -> list[Figure]:
    """The figures of an orbit, a tube, a leg or a trajectory, and none for anything else.

    The first is a `Scene`, in the rotating frame of the value's system if it has one.
    """
    if isinstance(value, Orbit):
        return _orbit_figures(value)
    if isinstance(value, Tube):
        return _tube_figures(value)
    if isinstance(value, Leg):
        value = Trajectory((value,))
    return _trajectory_figures(value) if isinstance(value, Trajectory) else []


def _orbit_figures(orbit: Orbit) -> list[Figure]:
    system = orbit.system
    encounter = Encounter.of(
        norm(relative_states([orbit.path], system.secondary.name)[:, :3]), system
    )

    def scene(title: str, plane: Plane) -> Scene:
        drawn = _rotating(title, encounter, plane).orbit(orbit)
        if orbit.model.has_jacobi:
            drawn.forbidden(orbit.jacobi)
        return drawn.include(orbit.point) if orbit.point else drawn

    spatial = orbit.amplitudes[2] > 1e-3 * orbit.amplitudes.max()
    figures: list[Figure] = [scene(f"{title_of(system)} rotating frame", "3d" if spatial else "xy")]
    if spatial:
        planes: list[Plane] = ["xy", "xz", "yz"]
        figures += [scene(f"Seen in the {plane} plane", plane) for plane in planes]
    return figures


def _tube_figures(tube: Tube) -> list[Figure]:
    system = tube.system
    center = system.secondary if tube.realm == "secondary" else system.primary
    title = f"{title_of(system)} rotating frame"
    scene = Scene(title, tube.model, center.name).bodies().libration_points()
    scene.forbidden(float(tube.model.jacobi_constant(tube.starts).min())).tube(tube)
    if isinstance(tube.source, Orbit):
        scene.orbit(tube.source, color="ink")
    elif isinstance(tube.source, Trajectory):
        scene.trajectory(tube.source, "source", "ink")
    return _with_depth(scene.include(system.secondary.name))


def _trajectory_figures(trajectory: Trajectory) -> list[Figure]:
    trajectory = replace(trajectory, legs=tuple(drawable(trajectory.legs)))
    relative = RelativeMotion(trajectory)
    significant = relative.significant
    figures: list[Figure] = []
    for encounter in significant:
        system, leaves = encounter.system, encounter.leaves
        views = {}
        if encounter is significant[0] or not leaves or system.primary.name == "sun":
            views[f"{title_of(system)} rotating frame"] = np.inf
        if leaves and encounter.closest < ENCOUNTER.near:
            title = (
                f"Near {system.secondary.name.title()}, in the {title_of(system)} rotating frame"
            )
            views[title] = encounter.close_radius
        for title, radius in views.items():
            scene = _rotating(title, encounter._replace(farthest=min(encounter.farthest, radius)))
            scene.trajectory(trajectory).focus(radius * system.length_km)
            if (jacobi := _least_jacobi(trajectory, system, radius)) is not None:
                scene.forbidden(jacobi)
            figures += [scene] if figures else _with_depth(scene)

    center = relative.center
    inertial = Scene(f"Inertial frame about {center.title()}", "inertial", center)
    figures.append(inertial.bodies().trajectory(trajectory).include(center))
    bodies = [center, *(encounter.system.secondary.name for encounter in significant)]
    return [*figures, _timeline(trajectory, list(dict.fromkeys(bodies)))]


def _with_depth(scene: Scene) -> list[Figure]:
    """A scene and, if it is drawn from above but is not flat, the same traces in depth."""
    if not 0.02 < scene._height_ratio() < FLAT:
        return [scene]
    deep = copy(scene)
    deep.title, deep._plane = f"{scene.title}, in three dimensions", "3d"
    return [scene, deep]


def _rotating(title: str, encounter: Encounter, plane: Plane | None = None) -> Scene:
    """An empty scene about the secondary if the path stays near it, or else about the primary."""
    scene = (
        Scene(title, encounter.system, encounter.center, plane=plane).bodies().libration_points()
    )
    return scene.include(encounter.center)


def _least_jacobi(trajectory: Trajectory, system: System, radius: float) -> float | None:
    """The least Jacobi constant within `radius` of the secondary, if its orbit is circular."""
    view, least = Viewpoint(system, None), np.inf
    for leg in trajectory.legs:
        if view.has_bodies(leg.model):
            apart = RotatingFrame(leg.model, system).separation(leg.t[0])
            if abs(norm(apart[:3]) / system.length_km - 1) > 1e-6:
                return None
            states = view.transform(leg.model, leg.t, leg.states)
            near = norm(states[:, :3] - [1 - system.mu, 0.0, 0.0]) < radius
            if (
                view.perturbed_model
            ):  # whose constant is the same all along a coast, but slow to find
                sparse = states[near][:: 1 + near.sum() // 200]
                least = view.perturbed_model.jacobi_constant(sparse).min(initial=least)
            else:
                least = system.jacobi(states[near]).min(initial=least)
    return float(least) if np.isfinite(least) else None


def _timeline(trajectory: Trajectory, bodies: list[str]) -> Figure:
    """The distance from each body over time, with the burns and the closest approaches."""
    legs, units = trajectory.legs, units_of(trajectory.system)
    title, times = "Timeline: distances, burns and closest approaches", sample_times(legs)
    figure = Figure(title, units.time, f"distance{units.length}", log_y=True)
    for body in bodies:
        view = Viewpoint("inertial", body)
        view.anchor([leg.model for leg in legs])
        curve = join_curves(
            np.column_stack([
                (leg.model.seconds(t) - legs[0].seconds[0]) / units.time_s,
                norm(view.transform(leg.model, t, leg.interpolate(t))[:, :3]),
            ])
            for leg, t in zip(legs, times, strict=True)
        )  # fmt: skip
        closest = curve[np.nanargmin(curve[:, 1])]
        name = f"from {body.title()}"
        figure.line(curve, name, width=1.6).points(closest, name, size=7)
        note = f"{closest[1]:,.0f} km" if units.length else f"{closest[1]:.4g}"
        if len(bodies) == 1 or np.nanmax(curve[:, 1]) > 2 * closest[1]:  # a true approach
            _note(figure, closest, note, late=closest[0] > np.nanmean(curve[:, 0]))
    if trajectory.burns:
        when, sizes = burns_of(trajectory).T
        stems = join_curves(
            np.array([[t, 0.0], [t, dv]]) for t, dv in zip(when, sizes, strict=True)
        )
        figure.line(stems, "burn", "ink", width=1.5)._update_trace(yaxis="y2")
        figure.points(np.column_stack([when, sizes]), "burn", "ink", symbol="diamond", size=8)
        figure._update_trace(yaxis="y2", cliponaxis=False)
        axis = {"title": {"text": f"burn{units.speed}"}, "domain": [0, 0.22], "rangemode": "tozero"}
        figure._layout |= {
            "yaxis": {"domain": [0.28, 1]},
            "yaxis2": axis,
            "xaxis": {"anchor": "y2"},
        }
    return figure


def _note(figure: Figure, place: Array, text: str, late: bool) -> None:
    figure.labels(place, [f" {text} "], "ink")
    figure._update_trace(textposition="middle left" if late else "middle right")
