"""A figure of space: paths among bodies, in a rotating or an inertial frame."""

from collections.abc import Sequence
from typing import Any, Literal, Self, TypeAlias

import numpy as np

from tubeway.numerics.flow import fly
from tubeway.report import backdrop
from tubeway.report.arrows import thrust_arrows
from tubeway.report.display_units import burns_of, units_of
from tubeway.report.figure import Dash, Figure, Symbol, join_curves, merge_nested
from tubeway.report.theme import ROLES
from tubeway.report.viewpoint import MAX_DRAWN, Viewpoint, drawable, sample_times
from tubeway.space.arrays import Array, norm
from tubeway.space.leg import Leg
from tubeway.space.model import Model
from tubeway.space.orbit import Orbit
from tubeway.space.systems import POINTS, System
from tubeway.space.trajectory import Trajectory
from tubeway.space.tube import Tube
from tubeway.space.units import DAY_S

Plane: TypeAlias = Literal["xy", "xz", "yz", "3d"]
FLAT = 0.25
"""A path is drawn in the plane if its height is below this share of its width."""
WIDTH = 1.8
MARGIN = 1.14  # the size of the view over that of what it holds
MAX_DRAWN_TIME = 20_000  # of a tube's arcs together, in time units; more only fills the figure


class Scene(Figure):
    """A figure in a system's rotating frame, or on inertial axes about a body, drawn in km.

    `frame` is a system, its name, a model (for its system, with its phases), or `"inertial"`. The
    origin is at `center`, by default the secondary. The methods of `Figure` take nondimensional
    barycentric coordinates in a rotating scene, and km in an inertial one.

    The view fits what is drawn, leaving out bodies, libration points and forbidden regions. It is
    three-dimensional if a path rises far from the plane, unless `plane` says otherwise.
    """

    def __init__(
        self,
        title: str,
        frame: System | Model | str,
        center: str | None = None,
        *,
        plane: Plane | None = None,
    ) -> None:
        super().__init__(title, z="z", equal=True)
        self._plane = plane
        self._view = Viewpoint(frame, center)
        self._shows_bodies = False
        self._points: Sequence[str] = ()
        self._jacobi: float | None = None
        self._included: list[str] = []
        self._radius = np.inf
        self._tracks: dict[str, list[Array]] = {}

    def bodies(self) -> Self:
        """The bodies: those at rest in the frame at their true size, and the others' tracks."""
        self._shows_bodies = True
        return self

    def libration_points(self, *names: str) -> Self:
        """The named libration points, or all five."""
        self._points = names or POINTS
        return self

    def forbidden(self, jacobi: float) -> Self:
        """The part of the plane z = 0 that no motion with this Jacobi constant reaches."""
        self._jacobi = jacobi
        return self

    def include(self, *names: str) -> Self:
        """Widen the view to hold bodies that are at rest in the frame, and libration points."""
        self._included += names
        return self

    def focus(self, radius_km: float) -> Self:
        """Fit the view to what lies within this distance of the origin."""
        self._radius = radius_km
        return self

    def orbit(
        self,
        orbit: Orbit,
        name: str = "orbit",
        color: str | None = None,
        *,
        width: float = WIDTH,
        dash: Dash = "solid",
    ) -> Self:
        """One period of an orbit."""
        return self._legs([orbit.path], name, color, orbit.path.seconds[0], width, dash)

    def leg(
        self,
        leg: Leg,
        name: str = "",
        color: str | None = None,
        *,
        width: float = WIDTH,
        dash: Dash = "solid",
    ) -> Self:
        """A leg, in any model that has a body of this frame."""
        return self._legs([leg], name, color, leg.seconds[0], width, dash)

    def trajectory(
        self,
        trajectory: Trajectory,
        name: str = "trajectory",
        color: str | None = None,
        *,
        width: float = WIDTH,
        dash: Dash = "solid",
    ) -> Self:
        """A trajectory with its start, its end, its burns and its arcs under thrust."""
        legs, zero = trajectory.legs, trajectory.legs[0].seconds[0]
        self._view.anchor([leg.model for leg in legs])
        self._legs([leg for leg in legs if leg.thrust is None], name, color, zero, width, dash)
        self._legs(
            [leg for leg in legs if leg.thrust is not None], "thrust", "burn", zero, width, dash
        )
        if len(arrows := thrust_arrows(self._view, legs)):
            self.line(arrows, "thrust direction", "burn", width=1.0, opacity=0.8)

        def place(leg: Leg, index: int) -> Array:
            return self._view.transform(leg.model, leg.t[[index]], leg.states[[index]])[0]

        first, last = place(legs[0], 0), place(legs[-1], -1)
        self.points(first, "start", "ink", symbol="circle-open", size=9)
        self.points(last, "end", "ink", symbol="square-open", size=8)
        if burns := trajectory.burns:
            starts = np.array([leg.seconds[0] - zero for leg in legs]) / DAY_S
            places = [
                last if b.kind == "end" else place(legs[np.abs(starts - b.days).argmin()], 0)
                for b in burns
            ]
            self.points(places, "burn", "burn", symbol="diamond", size=8)
            units = units_of(trajectory.system)
            notes = [
                f"Δv: {units.format_speed(dv * units.speed_m_s)}<br>{units.time}: {t:.2f}"
                for t, dv in burns_of(trajectory)
            ]
            self._update_trace(hoverinfo="text", hovertext=notes)
        return self

    def tube(self, tube: Tube, name: str = "", color: str | None = None, *, arcs: int = 40) -> Self:
        """Some of a tube's arcs, evenly spread around it: green if it is stable, or else red."""
        curves = [
            self._view.transform(leg.model, leg.t, leg.states) for leg in tube_arcs(tube, arcs)
        ]
        name, color = name or f"{tube.kind} tube", color or tube.kind
        self.line(join_curves(curves), name, color, width=0.8, opacity=0.6)
        return self._update_trace(hoverinfo="skip")

    def _json(self) -> dict[str, Any]:
        low, high = self._window()
        flat = self._height_ratio() < FLAT or "images" in self._layout
        plane = self._plane or ("xy" if flat else "3d")
        axes = [0, 1, 2] if plane == "3d" else ["xyz".index(axis) for axis in plane]
        thinnest = (0.25 if plane == "3d" else 0.05) * (high - low).max()
        size = np.maximum(high - low, thinnest) * MARGIN
        window = (low + high)[:, None] / 2 + size[:, None] * [-0.5, 0.5]

        x, y, z = [*(self._view.label("xyz"[axis]) for axis in axes), None][:3]
        figure = Figure(self.title, x or "", y or "", z, equal=True)
        self._draw_backdrop(figure, axes, window)
        traces = sorted(self._traces, key=lambda t: t.get("line", {}).get("color") != ROLES["pale"])
        figure._traces += [_projected(trace, axes) for trace in traces]  # what is pale goes behind
        ranges: dict[str, Any] = {
            f"{a}axis": {"range": window[i]} for a, i in zip("xyz", axes, strict=False)
        }
        ranges["xaxis"] |= {"nticks": 6}  # more would run together, at seven digits each
        if plane == "3d":
            shape = dict(zip("xyz", size * min(1.8 / norm(size), 1.1 / size[2]), strict=True))
            ranges = {"scene": ranges | {"aspectmode": "manual", "aspectratio": shape}}
        figure._layout = merge_nested(ranges, self._layout)
        return figure._json()

    def _to_axes(self, rows: Array) -> Array:
        return self._view.drawn(rows)

    def _legs(
        self,
        legs: Sequence[Leg],
        name: str,
        color: str | None,
        zero: float,
        width: float,
        dash: Dash,
    ) -> Self:
        """Legs as one curve that tells the day at each point. It notes where moving bodies go."""
        if not legs:
            return self
        legs, curves, days = drawable(legs), [], []
        for leg, t in zip(legs, sample_times(legs), strict=True):
            curves.append(self._view.transform(leg.model, t, leg.interpolate(t)))
            days.append((leg.model.seconds(t)[:, None] - zero) / self._view.units.time_s)
            for body, track in self._view.tracks(leg).items():
                self._tracks.setdefault(body, []).append(track)
        self.line(join_curves(curves), name, color, width=width, dash=dash)
        hover = self._view.units.time + ": %{customdata:.2f}<extra>%{fullData.name}</extra>"
        return self._update_trace(customdata=join_curves(days)[:, 0], hovertemplate=hover)

    def _height_ratio(self) -> float:
        """The height of what matters over its width."""
        extent = np.ptp(self._window(), axis=0)
        return float(extent[2] / (extent[:2].max() or 1e-300))

    def _window(self) -> tuple[Array, Array]:
        """The corners of the box that holds what matters."""
        drawn = [np.column_stack([t[a] for a in "xyz"]) for t in self._traces if "mode" in t]
        for name in self._included:
            place, radius = self._view.fixed(name)
            drawn.append(place + radius * np.array([[1.0, 1.0, 0.0], [-1.0, -1.0, 0.0]]))
        rows = np.vstack([np.empty((0, 3)), *drawn])
        rows = rows[norm(rows) <= self._radius]
        if len(rows) and np.ptp(rows, axis=0).max() > 0:
            return rows.min(axis=0), rows.max(axis=0)
        if np.isfinite(self._radius):
            corner = self._radius * np.array([1.0, 1.0, 0.0])
            return -corner, corner
        low, high = self._to_axes(np.array([[-1.25, -1.15], [1.25, 1.15]]))
        return low, high

    def _draw_backdrop(self, figure: Figure, axes: list[int], window: Array) -> None:
        system, extent = self._view.system, np.ptp(window, axis=1).max()
        spatial = len(axes) == 3

        def shown(place: Array) -> bool:  # a flat figure can be zoomed out to see the rest
            return not spatial or bool(((window[:, 0] <= place) & (place <= window[:, 1])).all())

        perturbed_model = self._view.perturbed_model
        has_region = not perturbed_model or perturbed_model.has_jacobi
        if system and self._jacobi is not None and has_region and axes[:2] == [0, 1]:
            outline = backdrop.forbidden_outline(system, self._jacobi, perturbed_model)
            name, color = f"forbidden at C = {self._jacobi:.8g}", backdrop.FORBIDDEN
            if spatial and any(map(shown, self._to_axes(outline))):
                figure.line(self._to_axes(backdrop.without_seam(outline)), name, color, width=2)
            elif len(outline) and not spatial:
                figure.region(self._to_axes(outline), name, color, opacity=0.25)
                figure._update_trace(line={"width": 0})
        if self._shows_bodies:
            for name, tracks in self._tracks.items():
                track = join_curves(tracks)
                if (norm(track - window.mean(axis=1)) < 0.7 * extent).any():
                    color = backdrop.color_of(name)
                    figure.line(track[:, axes], name.title(), color, width=1, dash="dot")
            for body in self._view.fixed_bodies():
                place = self._view.fixed(body.name)[0]
                if shown(place) and (0 in axes or not place.any()):
                    backdrop.draw_body(figure, body, place[axes], extent)
        crowded = system and system.hill_radius * system.length_km < 0.03 * extent
        for name in self._points if system and 0 in axes else ():
            if shown(place := self._view.fixed(name)[0]) and np.isfinite(place).all():
                symbol: Symbol = "diamond" if spatial else "x"  # WebGL's x needs an emoji font
                figure.points(place[axes], color="faint", symbol=symbol, size=2 if spatial else 6)
                figure._update_trace(hoverinfo="text", hovertext=name)
                if name > "L2" or not crowded:
                    figure.labels(place[axes], [name])._update_trace(textposition="bottom center")


def tube_arcs(tube: Tube, count: int) -> list[Leg]:
    """About `count` of a tube's arcs, evenly spread in phase, or fewer if they are very long."""
    longest = tube.duration * tube.model.time_s / tube.system.time_s
    count = min(count, max(int(MAX_DRAWN_TIME / (longest or 1.0)), 2))
    wanted = np.linspace(tube.phases.min(), tube.phases.max(), count)
    chosen = np.unique([np.abs(tube.phases - phase).argmin() for phase in wanted])
    t0 = tube.phases[chosen]
    return fly(tube.model, tube.starts[chosen], t0, t0 + tube.durations[chosen], samples=MAX_DRAWN)


def _projected(trace: dict[str, Any], axes: list[int]) -> dict[str, Any]:
    """A trace in space as a figure with these axes draws it."""
    if trace["type"] != "scatter3d":
        return trace
    if len(axes) == 2:
        flat = {key: item for key, item in trace.items() if key != "z"}
        return flat | {"type": "scatter", "x": trace["xyz"[axes[0]]], "y": trace["xyz"[axes[1]]]}
    # WebGL draws lines thinner and markers larger than SVG does.
    trace = {key: item for key, item in trace.items() if not key.startswith("fill")}
    if "line" in trace:
        trace["line"] = trace["line"] | {"width": 2 * trace["line"].get("width", 2)}
    if "marker" in trace:
        trace["marker"] = trace["marker"] | {"size": 0.55 * trace["marker"].get("size", 6)}
    return trace
