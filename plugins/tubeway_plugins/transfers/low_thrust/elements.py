"""A spiral's osculating orbit over time: its count of revolutions, and its figures."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.integrate import cumulative_trapezoid

from tubeway import DAY_S, Array, Figure, Leg, Trajectory, norm, unit
from tubeway_plugins.phase_space.conics import eccentricity, semi_major_axis
from tubeway_plugins.transfers.low_thrust import geometry
from tubeway_plugins.transfers.low_thrust.qlaw import cross


def revolutions(leg: Leg, body: str) -> Array:
    """The angle about a body that a leg has swept at each of its samples, in turns."""
    r, v = np.hsplit(leg.model.relative(body, leg.t, leg.states), 2)
    rate = norm(cross(r, v)) / np.vecdot(r, r) / (2 * np.pi)
    return cumulative_trapezoid(rate, leg.seconds, initial=0)


def total_revolutions(legs: Sequence[Leg]) -> float:
    """The turns of some legs, at each step about whichever body they circle fastest."""
    return sum(
        float(np.max([np.diff(revolutions(leg, body)) for body in leg.model.masses], axis=0).sum())
        for leg in legs
    )


def element_figures(trajectory: Trajectory) -> Iterator[Figure]:
    """The apses and the inclination over time, about the body whose Hill sphere holds the path."""
    model, legs = trajectory.model, trajectory.legs
    t, states = (np.concatenate([getattr(leg, key) for leg in legs]) for key in ("t", "states"))
    days = (model.seconds(t) - legs[0].seconds[0]) / DAY_S
    ends = [place.body for place in (trajectory.start, trajectory.end) if place]
    bodies = dict.fromkeys(name for body in ends for name in geometry.parent_chain(model, body))
    apses = Figure("Periapsis and apoapsis", "days", "distance (km)", log_y=True)
    planes = Figure("Inclination", "days", "inclination (deg)")
    free = np.ones(len(t), bool)
    for body in sorted(bodies, key=lambda name: model.body(name).gm):
        gm, relative = model.body(body).gm, model.relative(body, t, states)
        here = free & (norm(relative[:, :3]) < geometry.hill_km(model, body))
        free &= ~here
        axis_km, e = semi_major_axis(gm, relative), eccentricity(gm, relative)
        if not (here := here & (e < 1) & (axis_km < geometry.hill_km(model, body))).any():
            continue
        normal, name = unit(cross(relative[:, :3], relative[:, 3:])), f"about {body.title()}"
        tilt = np.degrees(np.arccos(np.clip(np.vecdot(normal, model.pole(body, t)), -1, 1)))
        for figure, values in (
            (apses, axis_km * (1 - e)),
            (apses, axis_km * (1 + e)),
            (planes, tilt),
        ):
            figure.line(np.c_[days, np.where(here, values, np.nan)], name, width=1.5)
    yield from (apses, planes)
