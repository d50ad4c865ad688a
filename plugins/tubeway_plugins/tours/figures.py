"""The figures of a tour."""

from collections.abc import Iterator, Sequence

import numpy as np

from tubeway import Figure, Scene, Table, Trajectory, norm
from tubeway_plugins.tours.captures import samples
from tubeway_plugins.tours.leveraging.figures import tisserand_graph
from tubeway_plugins.tours.leveraging.planner import applies
from tubeway_plugins.tours.moons import VISIT_HILL_RADII, Moon
from tubeway_plugins.tours.request import Plan, Request
from tubeway_plugins.tours.summary import cruise_apses, days_of, days_within

MOST_LABELS = 10


def tour_figures(
    request: Request, plan: Plan, assists: Table, front: Table, baseline_m_s: float
) -> Iterator[Figure]:
    """The whole tour, its way through the resonances, each stop, its front and its dose."""
    tour, radiation_km = plan.tour, request.radiation_km
    moons = [Moon(request.model, name) for name in request.assists]
    yield _overview(tour, moons)
    yield _resonances(tour, moons, assists)
    leveraged = applies(request) and len(assists)
    yield tisserand_graph(moons, assists) if leveraged else _tisserand(tour, moons)
    for number, stop in enumerate(request.stops):
        yield _close_up(plan, Moon(request.model, stop.body), number)
    yield _front(front, baseline_m_s)
    t = samples(tour)[0]
    title = f"Time within {radiation_km:,.0f} km of {moons[0].planet.title()}"
    dose = np.column_stack([days_of(tour, t), days_within(tour, radiation_km)])
    yield Figure(title, x="days", y="days inside").line(dose, "time inside")


def _overview(tour: Trajectory, moons: Sequence[Moon]) -> Scene:
    scene = Scene("The tour", "inertial", center=moons[0].planet, plane="xy")
    scene.trajectory(tour, width=1)
    for moon in moons:
        circle = moon.state(tour.legs[0].t[0] + np.linspace(0, 2 * np.pi, 181) / moon.rate)[:, :3]
        scene.line(circle, moon.name.title(), width=1.5, dash="dash")
    return scene.labels(np.zeros((1, 3)), [moons[0].planet.title()])


def _resonances(tour: Trajectory, moons: Sequence[Moon], assists: Table) -> Figure:
    t, low, high = cruise_apses(tour)
    days = days_of(tour, t)
    figure = Figure("The path across the resonances", x="days", y="distance from the planet (km)")
    for name, radii in (("apoapsis", high), ("periapsis", low)):
        figure.line(np.column_stack([days, radii]), name, width=1)
    figure.line(np.column_stack([days, (low + high) / 2]), "semi-major axis", width=2.5)
    for moon in moons:
        figure.rule(y=moon.system.length_km, name=moon.name.title())
    if len(assists):
        middles = (assists["days"] + np.append(assists["days"][1:], tour.days)) / 2
        axes = (assists["periapsis_km"] + assists["apoapsis_km"]) / 2
        pairs = zip(assists["moon"], assists["resonance"], strict=True)
        names = [f"{moon[0].upper()} {ratio}" for moon, ratio in pairs]
        room = np.unique(middles // (tour.days / MOST_LABELS), return_index=True)[1]
        figure.labels(np.column_stack([middles, axes])[room], [names[i] for i in room])
    return figure


def _tisserand(tour: Trajectory, moons: Sequence[Moon]) -> Figure:
    """The orbits flown, among the curves on which each moon's necks open."""
    t, low, high = cruise_apses(tour)
    figure = Figure("Tisserand plot", x="apoapsis (km)", y="periapsis (km)")
    radii = [moon.system.length_km for moon in moons]
    for moon in moons:
        system, name = moon.system, moon.name.title()
        jacobi, rows = float(system.jacobi(system.point("L2"))), []
        for axis in (np.linspace(0.55, 1, 400), np.linspace(1, 1.9, 400)):
            squared = 1 - (jacobi - 1 / axis) ** 2 / (4 * axis)
            spread = np.sqrt(np.where(squared >= 0, squared, np.nan))
            rows.append(system.length_km * axis[:, None] * (1 + np.outer(spread, [1, -1])))
        figure.line(np.vstack(rows), f"{name}'s L2 energy", width=1, dash="dash")
    figure.line(np.column_stack([high, low]), "", "faint", width=1)
    every = slice(None, None, max(len(t) // 1500, 1))
    figure.points(
        np.column_stack([high, low])[every], "tour", days_of(tour, t)[every], label="days"
    )
    figure.labels(np.column_stack([radii, radii]), [moon.name.title() for moon in moons])
    span = np.concatenate([radii, low]).min(), np.concatenate([radii, high]).max()
    return figure.limits(x=(0.9 * span[0], 1.05 * span[1]), y=(0.9 * span[0], 1.05 * max(radii)))


def _close_up(plan: Plan, moon: Moon, number: int) -> Scene:
    """A stop in its moon's rotating frame."""
    t, states = samples(plan.tour)
    if number in plan.captures:
        what, during = "Capture by", plan.captures[number].path.t[0]
    elif number in plan.stays:
        what, during = "The stay at", plan.stays[number].t[0]
    else:
        what, during = ("Arriving at", t[-1]) if number else ("Leaving", t[0])
    away = t[
        norm(moon.model.relative(moon.name, t, states)[:, :3])
        > 1.01 * VISIT_HILL_RADII * moon.hill_km
    ]
    part = t >= away[away < during].max(initial=t[0])
    part &= t <= away[away > during].min(initial=t[-1])
    rotating = moon.rotating(t[part], states[part])
    title = f"{what} {moon.name.title()}" + f" (stop {number + 1})"
    scene = Scene(title, moon.system).line(rotating, "tour")
    scene.forbidden(float(moon.system.jacobi(rotating).min()))
    return scene.bodies().libration_points("L1", "L2").focus(1.6 * moon.hill_km)


def _front(front: Table, baseline_m_s: float) -> Figure:
    rows, flown = np.column_stack([front["days"], front["dv_m_s"]]), front["status"] == "corrected"
    figure = Figure("Δv against flight time", x="days", y="Δv (m/s)")
    figure.line(rows[~flown], "", "faint", width=1).points(rows[~flown], "estimates of the search")
    figure.points(rows[flown], "corrected", size=12, symbol="star")
    return figure.rule(y=baseline_m_s, name="patched conics")
