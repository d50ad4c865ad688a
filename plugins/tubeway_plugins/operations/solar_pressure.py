"""The disturbing acceleration of a one-sigma error in solar radiation pressure."""

import numpy as np

from tubeway import Acceleration, Array, InputError, Math, Model, unit
from tubeway_plugins.operations.segments import Disturbance

KEY = "errors.solar_pressure"
TERMS = ("solar pressure", "solar-pressure")  # what `force_terms` calls the key, and the force


def solar_pressure_error(sigma: float | Acceleration, model: Model) -> Disturbance | None:
    """The disturbance for `errors.solar_pressure`, or None if that is zero.

    A number is a fraction of the model's own solar pressure. An acceleration points straight away
    from the Sun.
    """
    if not (sigma.value if isinstance(sigma, Acceleration) else sigma):
        return None
    if "sun" not in model.masses:
        raise InputError(
            "The model has no Sun. Use the ephemeris with the Sun among its bodies, the model "
            '"bicircular", or a system such as "sun-earth".',
            KEY,
        )
    if isinstance(sigma, Acceleration):
        return lambda model, t, states: (
            sigma.of(model) * unit((states - model.state_of("sun", t))[:, :3])
        )
    if _pressure(model, np.array([model.start_time]), np.full((1, 6), 0.123)) is None:
        raise InputError(
            f"The model has no solar pressure of which to take {sigma:g}. Add the force "
            '"solar-pressure" to it, or give an acceleration, such as "5e-9 m/s2".',
            KEY,
        )
    return lambda model, t, states: sigma * np.asarray(_pressure(model, t, states))


def _pressure(model: Model, t: Array, states: Array) -> Array | None:
    """The model's solar pressure, with its shadows, if it has any."""
    with np.errstate(all="ignore"):
        for name, terms in model.force_terms(t, list(states.T), model.parameters_at(t), Math()):
            if name in TERMS:
                return np.column_stack(np.broadcast_arrays(*terms, t)[:3])
    return None
