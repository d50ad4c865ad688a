"""A second flight of an exported trajectory, with none of tubeway's code.

It reads only the JSON export, and states the equations of motion afresh. Each leg is cut into
short segments, so that the instability of the motion does not count as a defect, and SciPy flies
all of them at once.
"""

import numpy as np
import spiceypy
from numpy.linalg import norm
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from spiceypy import cyice

SEGMENTS = 300
HIDDEN_M_S = 0.02
THRUST_SHARE = 2e-3
SUN = 10
SOLAR_LUMINOSITY_W, LIGHT_M_S = 3.828e26, 299_792_458.0


def attraction(gm, source, position):
    """Newton's law, for rows of positions."""
    arm = source - position
    return gm * arm / norm(arm, axis=-1, keepdims=True) ** 3


def in_rotating_frame(model):
    """The acceleration of the circular models, by the times, positions and velocities."""
    mu, spin, x_axis = model["mu"], np.array([0.0, 0.0, 1.0]), np.array([1.0, 0.0, 0.0])
    first, second = -mu * x_axis, (1 - mu) * x_axis

    def acceleration(t, r, v):
        total = attraction(1 - mu, first, r) + attraction(mu, second, r)
        total -= 2 * np.cross(spin, v) + np.cross(spin, np.cross(spin, r))
        for other in model.get("perturbers", ()):
            turn = np.exp(1j * (other["phase"] + other["rate"] * t))
            offset = other["distance"] * np.column_stack([turn.real, turn.imag, 0 * t])
            if other.get("about") == "secondary":
                total += attraction(other["mass"], second + offset, r)
            else:
                hub = first if model["use"] == "concentric" else 0 * x_axis
                total += attraction(other["mass"], hub + offset, r)
                total -= attraction(other["mass"], hub + offset, hub)
        return total

    return acceleration


def in_ephemeris(model):
    """The same about a real body, with the others placed by SPICE."""
    spiceypy.furnsh(model["kernels"])
    center, gms = model["center"], {body["naif"]: body["gm"] for body in model["bodies"]}

    def place(naif, t):
        return cyice.spkgeo_v(naif, np.ascontiguousarray(t), "J2000", center)[0][:, :3]

    def acceleration(t, r, v):
        total = attraction(gms[center], 0.0, r)
        for naif in gms.keys() - {center}:
            there = place(naif, t)
            total += attraction(gms[naif], there, r) - attraction(gms[naif], there, 0.0)
        if bulge := model.get("j2"):
            body = center if center >= SUN else 100 * center + 99
            pole = np.array([spiceypy.tipbod("J2000", body, when)[2] for when in t])
            distance = norm(r, axis=1, keepdims=True)
            sine = (r * pole).sum(axis=1, keepdims=True) / distance
            scale = gms[center] * bulge["j2"] * bulge["radius_km"] ** 2 / distance**4
            total += scale * ((7.5 * sine**2 - 1.5) * r / distance - 3 * sine * pole)
        if sail := model.get("solar_pressure"):
            force_m2 = SOLAR_LUMINOSITY_W / (4 * np.pi * LIGHT_M_S) * sail["area_m2"]
            total -= attraction(
                sail["reflectivity"] * force_m2 / sail["mass_kg"] / 1e9, place(SUN, t), r
            )
        return total

    return acceleration


def equations(model):
    """The acceleration of an exported model."""
    known = model and model["use"] in ("cr3bp", "bicircular", "concentric", "ephemeris")
    assert known and not model.get("forces"), f"There are no independent equations for {model}."
    return (in_ephemeris if model["use"] == "ephemeris" else in_rotating_frame)(model)


def units(leg):
    """The km, the m/s and the seconds in a leg's units."""
    km, seconds = leg["model"].get("length_km", 1.0), leg["model"].get("time_s", 1.0)
    return km, 1e3 * km / seconds, seconds


def misses(leg, natural):
    """By how many km and m/s a leg's segments miss their ends, in sum."""
    km, m_s, seconds = units(leg)
    t, states = np.array(leg["t"]), np.array(leg["states"])
    if len(t) < 2:
        return 0.0, 0.0
    thrust = CubicSpline(t, np.array(leg["thrust"]) * seconds / m_s) if "thrust" in leg else None
    cuts = np.unique(np.linspace(0, len(t) - 1, SEGMENTS + 1).round().astype(int))
    starts, lengths = t[cuts[:-1]], np.diff(t[cuts])

    def rates(share, flat):
        now, (r, v) = starts + share * lengths, np.hsplit(flat.reshape(-1, 6), 2)
        acceleration = natural(now, r, v) + (thrust(now) if thrust else 0.0)
        return (lengths[:, None] * np.hstack([v, acceleration])).ravel()

    # An ephemeris time is rounded to 1e-7 s. Near a moon that noise would keep the steps of the
    # finer tolerance to a second, and an arc under thrust is allowed far larger misses.
    tolerance = 5e-14 if thrust is None else 1e-11
    first = states[cuts[:-1]].ravel()
    flown = solve_ivp(rates, (0, 1), first, "DOP853", rtol=tolerance, atol=tolerance / 5)
    assert flown.success, flown.message
    errors = flown.y[:, -1].reshape(-1, 6) - states[cuts[1:]]
    return norm(errors[:, :3], axis=1).sum() * km, norm(errors[:, 3:], axis=1).sum() * m_s


def findings(exported):
    """The sums of the defects along the legs, and of the jumps between legs of one model."""
    names = "days defect_km defect_m_s thrust_m_s thrust_defect_m_s gap_km gap_s unchecked_joins"
    found, legs = dict.fromkeys(names.split(), 0) | {"burns_m_s": []}, exported["legs"]
    for k, leg in enumerate(legs):
        if not k or leg["model"] != legs[k - 1]["model"]:  # SPICE loads at most 5,300 files
            natural = equations(leg["model"])
        (miss_km, miss_m_s), t, seconds = misses(leg, natural), leg["t"], units(leg)[2]
        found["days"] += abs(t[-1] - t[0]) * seconds / 86400
        if "thrust" in leg and len(t) > 1:
            spent = CubicSpline(t, norm(leg["thrust"], axis=1)).integrate(t[0], t[-1])
            found["thrust_m_s"] += float(spent) * seconds
            found["thrust_defect_m_s"] += miss_m_s
        else:
            found["defect_km"] += miss_km
            found["defect_m_s"] += miss_m_s
    for earlier, later in zip(legs, legs[1:], strict=False):
        if earlier["model"] != later["model"]:
            found["unchecked_joins"] += 1
            continue
        (km, m_s, seconds), step = (
            units(later),
            np.subtract(later["states"][0], earlier["states"][-1]),
        )
        found["gap_km"] += norm(step[:3]) * km
        found["gap_s"] += abs(later["t"][0] - earlier["t"][-1]) * seconds
        found["burns_m_s"].append(norm(step[3:]) * m_s)
    return found


def faults(exported, found):
    """The names of the findings that are too large."""
    first = exported["legs"][0]
    distance_km = norm(first["states"][0][:3]) * units(first)[0]
    listed = sum(burn["dv_m_s"] for burn in exported["burns"] if burn["kind"] == "midcourse")
    unlisted = 0.0 if found["unchecked_joins"] else abs(sum(found["burns_m_s"]) - listed)
    sizes_and_limits = {
        "position": (found["defect_km"] + found["gap_km"], max(1.0, distance_km / 1e8)),
        "velocity": (found["defect_m_s"], HIDDEN_M_S),
        "time": (found["gap_s"], 1.0),
        "thrust": (found["thrust_defect_m_s"], HIDDEN_M_S + THRUST_SHARE * found["thrust_m_s"]),
        "burns": (unlisted, HIDDEN_M_S),
    }
    return [name for name, (size, limit) in sizes_and_limits.items() if not size < limit]
