"""What the transfer stages ask of their termini."""

import numpy as np

from tubeway import InputError, Model, Terminus
from tubeway_plugins.keys import blamed
from tubeway_plugins.spice.origins import is_ephemeris


def check_place(model: Model, place: Terminus, key: str) -> None:
    """Refuse a terminus that a model cannot place, or that contradicts itself."""
    with blamed(key):
        place.check(model)
    if place.site and key not in ("start", ""):
        raise InputError("Only a transfer's start is launched. Remove it.", f"{key}.site")
    if place.latitude or place.longitude:
        if not is_ephemeris(model):
            raise InputError("A latitude or longitude needs the ephemeris as the model.", key)
        model.body_fixed_axes(place.body, np.array([model.start_time]))
    if place.daylight and ("sun" not in model.masses or place.body == "sun"):
        raise InputError("Daylight needs the Sun among the model's other bodies.", key)
    highest = np.sin(place.inclination.value) if place.inclination else 1.0
    if place.latitude and np.sin(abs(place.latitude.value)) > highest + 1e-12:
        raise InputError(
            f"No path at an inclination of {place.inclination} passes over the latitude "
            f"{place.latitude}. Raise the one or lower the other.",
            key,
        )


def check_slope(place: Terminus, key: str) -> None:
    """Refuse a `start` that descends, or an `end` that climbs."""
    slope = place.flight_path_angle.value if place.flight_path_angle else 0.0
    if slope > 0 if key == "end" else slope < 0:
        sign = "negative on entry" if key == "end" else "positive on the way out"
        raise InputError(f"The angle is {sign}. Change its sign.", f"{key}.flight_path_angle")
