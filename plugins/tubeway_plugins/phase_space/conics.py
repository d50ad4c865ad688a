"""Two-body formulas, and what the same trip costs with Hohmann's ellipse and patched conics."""

from math import sqrt

import numpy as np

from tubeway import Array, Leg, Terminus, Trajectory, norm

BASELINES = {
    "hohmann_m_s": "A Hohmann transfer between the two moons' orbits, without their gravity.",
    "patched_conic_m_s": "Two burns between the same termini, on a Hohmann ellipse.",
}


def semi_major_axis(gm: float, states: Array) -> Array:
    """The osculating semi-major axis of inertial states about a body. A hyperbola's is negative."""
    return 1 / (2 / norm(states[..., :3]) - norm(states[..., 3:]) ** 2 / gm)


def eccentricity(gm: float, states: Array) -> Array:
    """The osculating eccentricity of inertial states about a body."""
    semi_latus = norm(np.cross(states[..., :3], states[..., 3:])) ** 2 / gm
    return np.sqrt(np.maximum(1 - semi_latus / semi_major_axis(gm, states), 0))


def periapsis_longitude(gm: float, states: Array) -> Array:
    """The angle from the x axis to the osculating eccentricity vector, as seen along z."""
    r, v = states[..., :3], states[..., 3:]
    vector = np.cross(v, np.cross(r, v)) / gm - r / norm(r)[..., None]
    return np.arctan2(vector[..., 1], vector[..., 0])


def hohmann_speeds(gm: float, first_km: float, second_km: float) -> tuple[float, float]:
    """The speeds, in km/s, at the two apses of the ellipse that joins two radii."""
    total = first_km + second_km
    return sqrt(2 * gm * second_km / first_km / total), sqrt(2 * gm * first_km / second_km / total)


def baselines(trajectory: Trajectory) -> dict[str, float]:
    """The costs in `BASELINES`, where the trajectory joins two places that circle one body."""
    ends = (trajectory.start, trajectory.legs[0], 0), (trajectory.end, trajectory.legs[-1], -1)
    places = [terminus.body if terminus else _secondary(leg) for terminus, leg, _ in ends]
    masses = trajectory.legs[0].model.masses | trajectory.legs[-1].model.masses
    bodies = [masses[name] for name in places if name]
    if len(bodies) < 2 or places[0] == places[1]:
        return {}
    centers = {bodies[0].name, bodies[0].parent} & {bodies[1].name, bodies[1].parent}
    if not centers or (center := masses.get(centers.pop() or "")) is None:
        return {}

    radii = []
    for body, (terminus, leg, _) in zip(bodies, ends, strict=True):
        if body.name == center.name and terminus is None:
            return {}
        radii.append(
            terminus.radius_km(leg.model)
            if terminus and body.name == center.name
            else body.distance_km
        )
    hohmann = patched = 0.0
    speeds = hohmann_speeds(center.gm, *radii)
    for body, radius, speed, (terminus, leg, i) in zip(bodies, radii, speeds, ends, strict=True):
        excess = abs(speed - sqrt(center.gm / radius))
        hohmann += excess
        if terminus is None:
            patched += excess
            continue
        if body.name != center.name:
            speed = sqrt(excess**2 + 2 * body.gm / terminus.radius_km(leg.model))
        patched += abs(speed - _parking_speed(terminus, leg, i))
    return {"hohmann_m_s": 1e3 * hohmann, "patched_conic_m_s": 1e3 * patched}


def _secondary(leg: Leg) -> str | None:
    return leg.system.secondary.name if leg.system else None


def _parking_speed(terminus: Terminus, leg: Leg, index: int) -> float:
    """The inertial speed on a terminus's orbit, or the trajectory's own where there is none."""
    t, state = leg.t[index], leg.states[index]
    speed = norm(leg.model.relative(terminus.body, t, state)[3:])
    return float(speed - terminus.burn_m_s(leg.model, t, state) / 1e3)
