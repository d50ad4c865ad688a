"""What the transfer stages ask of their termini."""

import numpy as np

from tubeway import InputError, Model, Terminus
from tubeway_plugins.keys import blamed
from tubeway_plugins.spice.origins import is_ephemeris


def check_terminus(model: Model, terminus: Terminus, key: str) -> None:
    """Refuse a terminus that a model cannot place, or that contradicts itself."""
    with blamed(key):
        terminus.check(model)
    if terminus.site and key not in ("start", ""):
        raise InputError("Only a transfer's start is launched. Remove it.", f"{key}.site")
    if terminus.latitude or terminus.longitude:
        if not is_ephemeris(model):
            raise InputError("A latitude or longitude needs the ephemeris as the model.", key)
        model.body_fixed_axes(terminus.body, np.array([model.start_time]))
    if terminus.daylight and ("sun" not in model.masses or terminus.body == "sun"):
        raise InputError("Daylight needs the Sun among the model's other bodies.", key)
    highest = np.sin(terminus.inclination.value) if terminus.inclination else 1.0
    if terminus.latitude and np.sin(abs(terminus.latitude.value)) > highest + 1e-12:
        raise InputError(
            f"No path at an inclination of {terminus.inclination} passes over the latitude "
            f"{terminus.latitude}. Raise the one or lower the other.",
            key,
        )


def check_flight_path_angle(terminus: Terminus, key: str) -> None:
    """Refuse a `start` that descends, or an `end` that climbs."""
    slope = terminus.flight_path_angle.value if terminus.flight_path_angle else 0.0
    if slope > 0 if key == "end" else slope < 0:
        sign = "negative on entry" if key == "end" else "positive on the way out"
        raise InputError(f"The angle is {sign}. Change its sign.", f"{key}.flight_path_angle")
