"""What a launcher is asked for: the energy and the direction of a transfer's first conic."""

from typing import Any

import numpy as np

from tubeway import Array, Design, Leg, norm, unit
from tubeway_plugins.results import c3_km2_s2


def launch_targets(design: Design) -> dict[str, Any]:
    """C3, the declination of the departure and the inclination, from the body's equator."""
    path, body = design.trajectory, design.start.center
    leg = path.legs[0] if path.start else next(g for g in path.legs if len(g.t) > 1)
    r, v = np.split(leg.model.relative(body, leg.t[0], leg.states[0]), 2)
    pole, normal = leg.model.pole(body, leg.t[0]), unit(np.cross(r, v))
    return {
        "c3_km2_s2": c3_km2_s2(leg, 0, body),
        "declination_deg": np.degrees(
            np.arcsin(np.clip(_departure_direction(leg, body, r, v) @ pole, -1, 1))
        ),
        "inclination_deg": np.degrees(np.arccos(np.clip(normal @ pole, -1, 1))),
    }


def _departure_direction(leg: Leg, body: str, r: Array, v: Array) -> Array:
    """The direction of a hyperbola's outgoing asymptote, or of an ellipse's apoapsis."""
    momentum = np.cross(r, v)
    eccentricity = np.cross(v, momentum) / leg.model.body(body).gm - unit(r)
    anomaly = np.arccos(-1 / max(float(norm(eccentricity)), 1.0))
    periapsis = unit(eccentricity)
    return np.cos(anomaly) * periapsis + np.sin(anomaly) * np.cross(unit(momentum), periapsis)
