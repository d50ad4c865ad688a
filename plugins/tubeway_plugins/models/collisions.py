"""How near an arc may pass the centre of a body, where the equations are singular."""

import numpy as np

from tubeway import Array, Model, System


def collision_radii(system: System) -> Array:
    """The distance from each of the two centres within which rounding spoils an orbit.

    It is nondimensional. The equations are not regularised, so a closer pass counts as a collision.
    """
    masses = np.array([1 - system.mu, system.mu])
    return np.sqrt(masses / 5e8) / np.cbrt(masses / 3)


def stopping_radii(model: Model) -> dict[str, float]:
    """The `impacts` of `propagate`: each body's surface, or a point mass's collision radius.

    With `impacts=True` an arc would fly through a body of the system that has no radius.
    """
    radii = {name: body.radius_km / model.length_km for name, body in model.masses.items()}
    if system := model.system:
        for body, least in zip(
            (system.primary, system.secondary), collision_radii(system), strict=True
        ):
            if radii.get(body.name) == 0:
                radii[body.name] = least * system.length_km / model.length_km
    return {name: radius for name, radius in radii.items() if radius > 0}
