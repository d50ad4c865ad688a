"""Figures of impact maps."""

from collections.abc import Iterator
from math import gcd
from typing import Any

import numpy as np
from contourpy import contour_generator

from tubeway import Array, Figure, Table
from tubeway_plugins.maps.grid_map import Columns, Grid, GridResults
from tubeway_plugins.maps.launches import (
    PRIMARY,
    SECONDARY,
    Launches,
    hits_primary,
    resonant_sine,
    thresholds,
)

LABELS = {
    "alpha_deg": "α, longitude of the site (deg)",
    "beta_deg": "β, launch angle from the tangent (deg)",
    "delta_deg": "δ, latitude of the site (deg)",
    "gamma_deg": "γ, tilt of the launch plane (deg)",
}
TUBES = {
    ("L1", "secondary"): "#0f9d6b",
    ("L1", "interior"): "#74b816",
    ("L2", "secondary"): "#e8590c",
    ("L2", "exterior"): "#d4a106",
}
IMPACTS = (
    ("Time to impact", "time", "time"),
    ("Revolutions about the primary before impact", "revolutions", "revolutions"),
    ("Speed of impact", "impact_speed_km_s", "km/s"),
)
RESONANCES = [(n, m) for n in range(1, 6) for m in range(1, 7 - n) if gcd(n, m) == 1]


def impact_figures(definition: Launches, results: GridResults, tubes: Table) -> Iterator[Figure]:
    """Plot the fates with the tubes and the two-body limit, the impacts, and two-body theory."""
    title = "Fates of launches" if definition.duration > 0 else "Origins of arrivals"
    title += f" at C = {definition.jacobi:.7g}"
    if len(results.grid.shape) == 1:
        yield _along_one_angle(title, definition, results)
    else:
        yield from _over_two_angles(title, definition, results, tubes)
    yield from _impact_sites(definition, results)
    if definition.jacobi < 3 and definition.system.primary.radius_km and definition.model.is_cr3bp:
        yield _two_body_figure(definition)


def _along_one_angle(title: str, definition: Launches, results: GridResults) -> Figure:
    (angle,), shown = results.grid.spans, slice(None, None, len(results.cells) // 100_000 + 1)
    xy = np.column_stack([results.columns[name][shown] for name in (angle, "time")])
    figure = Figure(title, LABELS[angle], "time")
    for code, (name, color) in enumerate({**definition.fates, "free": "ink"}.items()):
        figure.points(xy[results.columns["fate"][shown] == code], name, color, size=3)
    return figure


def _over_two_angles(
    title: str, definition: Launches, results: GridResults, tubes: Table
) -> Iterator[Figure]:
    grid, fate = results.grid, results.columns["fate"]
    across, up, *others = grid.spans
    middle = grid.at(np.ravel_multi_index(np.array([grid.shape]).T // 2, grid.shape).ravel())
    sliced = {name: middle[name] for name in others}
    where = "".join(f", {LABELS[name][0]} = {value[0]:.4g}°" for name, value in sliced.items())
    figure = Figure(title + where, LABELS[across], LABELS[up])
    _overlay(
        figure.image(*results.image_data(fate), categories=definition.fates),
        definition,
        grid,
        sliced,
        tubes,
    )
    yield figure
    if (impacts := fate <= SECONDARY).any():
        for title, name, label in IMPACTS:
            values = results.image_data(np.where(impacts, results.columns[name], np.nan))
            figure = Figure(title + where, LABELS[across], LABELS[up])
            yield figure.image(*values, label, log=name != "revolutions")


def _overlay(
    figure: Figure, definition: Launches, grid: Grid, sliced: Columns, tubes: Table
) -> None:
    (across, xs), (up, ys) = list(grid.spans.items())[:2]
    x, y = np.linspace(*xs, 720), np.linspace(*ys, 360)
    predicted = definition.predict_primary_impact({across: x, up: y[:, None]} | sliced)
    lines: list[Any] = list(contour_generator(x, y, predicted.astype(float)).lines(0.5))
    if lines:
        outline = np.vstack([row for line in lines for row in (line, [np.nan] * 2)])
        figure.line(outline, "two-body limit of the primary", "ink", width=1.2)
    for (point, realm), color in TUBES.items():
        if (rows := (tubes["point"] == point) & (tubes["realm"] == realm)).any():
            alpha = (tubes["alpha_deg"][rows] - xs[0]) % 360 + xs[0]
            xy = np.column_stack([alpha, tubes["beta_deg"][rows]])
            figure.points(xy, f"tube of {point}, {realm} branch", color, size=3.5)
    figure.limits(x=xs, y=ys)


def _impact_sites(definition: Launches, results: GridResults) -> Iterator[Figure]:
    system, columns = definition.system, results.columns
    for code, body in [(SECONDARY, system.secondary), (PRIMARY, system.primary)]:
        if not (rows := columns["fate"] == code).any():
            continue
        title, label = (
            f"Places of impact on {body.name.title()}",
            "longitude from the +x axis (deg)",
        )
        longitude, time = columns["impact_longitude_deg"][rows], columns["time"][rows]
        if definition.planar:
            yield Figure(title, label, "impacts").histogram(longitude, body.name.title(), bins=72)
        else:
            xy = np.column_stack([longitude, columns["impact_latitude_deg"][rows]])
            yield Figure(title, label, "latitude (deg)").points(xy, "", time, label="time", size=3)


def _two_body_figure(definition: Launches) -> Figure:
    """Impacts and resonant returns by energy and direction: von Kirchbach et al., Figs. 12, 14."""
    theta, jacobi = (
        np.arange(0.25, 360, 0.5),
        np.linspace(min(definition.jacobi, 0.5) - 0.5, 3, 500),
    )
    direction: Array = np.column_stack(
        [np.cos(np.radians(theta)), np.sin(np.radians(theta)), 0 * theta]
    )
    hits = hits_primary(definition.system, jacobi[:, None], direction)
    figure = Figure("Two-body theory of planar launches", "launch direction from +x (deg)", "C")
    figure.image(hits - 1.0, theta, jacobi, categories={"hits the primary": "#f5a3a3"})
    curves = []
    for revolutions, secondary in RESONANCES:
        angle = np.degrees(np.arcsin(resonant_sine(jacobi, revolutions, secondary)))
        for side in (180 - angle, angle, 360 + angle):
            curves += [np.column_stack([side, jacobi]), np.full((1, 2), np.nan)]
    figure.line(np.vstack(curves), "resonant returns, up to order 6", "#2563eb", width=0.8)
    figure.limits(x=(0, 360))
    onset_jacobi, split_jacobi = thresholds(definition.system)
    figure.rule(y=onset_jacobi, name=f"appears: {onset_jacobi:.5f}").rule(
        y=split_jacobi, name=f"splits: {split_jacobi:.5f}"
    )
    return figure.line(
        [[0, definition.jacobi], [360, definition.jacobi]], "this map", "ink", dash="dot"
    )
