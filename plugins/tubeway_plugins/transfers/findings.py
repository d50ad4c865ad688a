"""The tables and figures of a search for a transfer."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from tubeway import (
    Array,
    Design,
    Figure,
    OnOrbit,
    Route,
    Scene,
    SearchResult,
    Stay,
    Table,
    Trajectory,
    edge_notice,
    standard_figures,
)
from tubeway_plugins.results import columns_of, table_in
from tubeway_plugins.transfers import powered
from tubeway_plugins.transfers.low_thrust.elements import element_figures, total_revolutions

ESTIMATES = 900  # the most that are drawn, so that they do not hide the front
SPIRAL = 10  # revolutions, beyond which the osculating orbit says more than the path
QUICKEST = 0.03  # of the best one's flight time: a quicker transfer is too dear to set the scale
SHOWN = 0.5  # of the front's range of cost, by which the figure reaches above it


def apoapsis_km(path: Trajectory, body: str) -> float:
    """The greatest distance from a body."""
    return max(leg.distances_km(body)[1] for leg in path.legs)


def center_of(design: Design) -> str:
    """The heavier of the bodies at the two ends."""
    model = design.trajectory.model
    return max(design.start.center, design.end.center, key=lambda name: model.body(name).gm)


def table_of(designs: Sequence[Design]) -> Table:
    """A row for each transfer."""
    rows: list[dict[str, Any]] = []
    for design in designs:
        path = design.trajectory
        burns = sum(burn.kind == "midcourse" for burn in path.burns)
        more = {"burns": burns, "apoapsis_km": apoapsis_km(path, center_of(design))}
        if path.engine:
            more |= {"burns": len(powered.arcs_of(path)), **powered.metrics_of(path)}
        rows.append(path.measure(path.system) | more)
    return table_in(path.system, columns_of(rows))


def notice(route: Route, design: Design) -> dict[str, str]:
    """The metric `notice`, if the transfer is on the edge of its window or its time limit."""
    shortest, longest = route.duration
    limit = np.inf if shortest == longest else longest
    words = edge_notice(design.trajectory, window=route.window, max_duration=limit)
    return {"notice": words} if words else {}


def figures(route: Route, found: SearchResult, best: Design | None = None) -> Iterator[Figure]:
    """The best transfer with the orbits that it joins, and the front among the search's elites."""
    best = best or found.designs[0]
    orbits = [end for end in (best.start, best.end) if isinstance(end, OnOrbit)]
    orbits += [OnOrbit(route.model, stop.orbit) for stop in route.via if isinstance(stop, Stay)]
    for figure in standard_figures(best.trajectory):
        for end in orbits if isinstance(figure, Scene) else ():
            if figure.title.lower().count(end.system.name.replace("-", "–")):
                figure.leg(end.path, "orbit", "pale")  # type: ignore[attr-defined]
        yield figure
    yield from powered.figures(best.trajectory, best.switching)
    if best.trajectory.engine and total_revolutions(best.trajectory.legs) > SPIRAL:
        yield from element_figures(best.trajectory)
    yield front_figure(route, found)


def front_figure(route: Route, found: SearchResult, hohmann: Array | None = None) -> Figure:
    """Cost against flight time: the front, the other families, and the search's estimates."""
    model, scale, labels = route.model, np.ones(2), ("flight time (days)", "Δv that counts (m/s)")
    if model.system and not model.system.dimensional:
        scale, labels = np.array([model.time_days, model.speed_m_s]), ("flight time", "Δv")
    front, others = (
        np.array([(own.trajectory.days, own.cost_m_s) for own in designs]) / scale
        for designs in (found.front, found.designs)
    )
    figure = Figure("Δv against flight time", *labels)
    figure.points(
        found.estimates[:: 1 + len(found.estimates) // ESTIMATES] / scale,
        "estimates of the search",
        "pale",
        size=4,
    )
    figure.points(others, "other families", "ink", size=6)
    figure.line(front, "", "path", steps=True).points(front, "the front", "path", size=9)
    if hohmann is not None:
        figure.points(hohmann / scale, "Hohmann", "ink", size=12, symbol="star")
    low = front[-1, 1]
    reach = (
        max(
            front[front[:, 0] >= QUICKEST * front[-1, 0]][0, 1],
            np.sort(found.estimates[:, 1] / scale[1])[:200][-1],
        )
        - low
    )
    return figure.limits(y=(low - 0.1 * reach, low + (1 + SHOWN) * reach)) if reach > 0 else figure
