"""Figures of periapse maps, and of the trajectories that are chosen on them."""

from collections.abc import Iterable, Iterator

import numpy as np

from tubeway import Array, Figure, Scene, Table, Trajectory
from tubeway_plugins.maps.grid_map import GridResults, MapDefinition
from tubeway_plugins.maps.periapses import L1, L2, NECKS, Periapses

CONTOURS = {"L1": "#0b2a75", "L2": "#7a1010"}
MAP_POINT = '[stages.$stage_point]\nuse = "map-point"\nmap = "@$stage"\nat = { %s }'
MAX_ANGLES = 20_000  # drawn for a ring: many more than a figure has pixels


def realm_scene(title: str, definition: MapDefinition) -> Scene:
    """An empty scene of the secondary's realm."""
    return (
        Scene(title, definition.model)
        .bodies()
        .libration_points(*NECKS)
        .forbidden(definition.jacobi)
    )


def path_figure(title: str, definition: Periapses, trajectory: Trajectory, marks: Array) -> Scene:
    """A trajectory in the realm, with some of its periapses."""
    scene = realm_scene(title, definition).include(*NECKS).trajectory(trajectory, width=1.1)
    return scene.points(marks, "periapsis", "#e03131", size=6)


def grid_figures(
    definition: Periapses, results: GridResults, contours: Table, periapses: Table | None = None
) -> Iterator[Figure]:
    """The fates under the tubes' contours, the time to escape, Δr_p, and the long-term map."""
    fate, system = results.columns["fate"], definition.system
    cells = results.image_data(fate)

    def chart(title: str) -> Scene:
        keys = MAP_POINT % "x = $x, y = $y"
        return realm_scene(title, definition).on_click(keys, *cells, categories=definition.fates)

    word = "Fates" if definition.duration > 0 else "Origins"
    scene = chart(f"{word} of periapses at C = {definition.jacobi:.7g}")
    scene.image(*cells, categories=definition.fates)
    yield _with_contours(scene, contours)

    if (escapes := (fate == L1) | (fate == L2)).any() and definition.revolutions != 1:
        counts = np.where(escapes, results.columns["revolutions"] + 1, np.nan)
        scene = chart("Periapses between each point and the neck")
        yield scene.image(
            *results.image_data(counts), "periapses", log=definition.expected_revolutions > 20
        )

    change = results.columns["radius_change"] / system.hill_radius
    if len(known := np.abs(change[np.isfinite(change)])):  # periapses in the necks would swamp it
        change = np.clip(change, *np.percentile(known, 90) * np.array([-1, 1]))
    scene = chart("Change of the periapse radius over one revolution")
    yield scene.image(*results.image_data(change), "Hill radii (clipped)")

    if periapses:
        scene = chart("Every periapsis of trajectories that stay bound")
        scene.points(np.column_stack([periapses["x"], periapses["y"]]), "bound", "ink", size=1.5)
        yield _with_contours(scene, contours)


def ring_figures(
    definition: Periapses,
    results: GridResults,
    wanted: float | None = None,
    angles: Iterable[float] = (),
) -> Iterator[Figure]:
    """The next periapsis against the angle on the ring, and the arcs that reach the wanted one."""
    system, columns = definition.system, results.columns
    angle, scale = columns["angle_deg"], system.length_km
    label = "radius of the next periapsis" + (" (km)" if system.dimensional else "")
    figure = Figure("One revolution from the ring", "angle from the +x axis (deg)", label)
    radii = (columns["radius_change"] + definition.ring) * scale
    shown = slice(None, None, len(angle) // MAX_ANGLES + 1)
    cells = np.arange(0, results.grid.size, results.grid.size // MAX_ANGLES + 1)
    fates, angles_deg = (
        results.grid.to_array(results.cells, columns["fate"]),
        results.grid.at(cells),
    )
    keys = MAP_POINT % "angle_deg = $x"
    figure.on_click(keys, fates[cells], angles_deg["angle_deg"], categories=definition.fates)
    for code, (name, color) in enumerate(definition.fates.items()):
        if (rows := columns["fate"][shown] == code).any():
            xy = np.column_stack([angle[shown][rows], np.nan_to_num(radii[shown][rows])])
            figure.points(xy, name, "#0f9d6b" if name == "bound" else color, size=3)
    yield figure if wanted is None else figure.rule(y=wanted * scale, name="next_radius")

    if wanted is not None:
        once = definition.with_revolutions(1, np.sign(definition.duration))
        scene = realm_scene("The arcs that reach the wanted periapsis", definition).include(*NECKS)
        for degrees in angles:
            start = once.starts({"angle_deg": np.array([degrees])})[0]
            scene.leg(once.leg(start), f"{degrees:.3f}°")
        circle = np.linspace(0, 2 * np.pi, 200)
        outline = definition.center[:2] + wanted * np.column_stack([np.cos(circle), np.sin(circle)])
        yield scene.line(outline, "next_radius", "faint", width=1, dash="dot")


def _with_contours(scene: Scene, contours: Table) -> Scene:
    for neck, color in CONTOURS.items():
        if (rows := contours["point"] == neck).any():
            xy = np.column_stack([contours["x"][rows], contours["y"][rows]])
            scene.points(xy, f"tube of {neck}", color, size=1.6)
    return scene
