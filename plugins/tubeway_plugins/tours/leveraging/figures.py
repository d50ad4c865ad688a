"""The Tisserand graph of a tour, with the contours of v∞ at each moon."""

import numpy as np

from tubeway import Array, Figure, Table
from tubeway_plugins.tours.leveraging.tisserand import Conics
from tubeway_plugins.tours.moons import Moon

CONTOURS = 4  # at most, for each moon


def tisserand_graph(moons: list[Moon], flybys: Table) -> Figure:
    """The orbit after each flyby. A flyby moves along a contour, and a leveraging burn across."""
    figure = Figure("Tisserand graph", "apoapsis (km)", "periapsis (km)", log_x=True, log_y=True)
    orbits = np.column_stack([flybys["apoapsis_km"], flybys["periapsis_km"]])
    figure.line(orbits, "", "faint", width=1)
    moons = [moon for moon in moons if moon.name in flybys["moon"]]
    for moon in moons:
        own, name = flybys["moon"] == moon.name, moon.name.title()
        speeds = np.sqrt(flybys["c3_km2_s2"][own].clip(0.01))
        levels = np.unique(np.linspace(speeds.min(), speeds.max(), CONTOURS).round(1))
        label = f"{name}: v∞ = {', '.join(f'{v:g}' for v in levels)} km/s"
        figure.line(np.vstack([_contour(moon, v) for v in levels]), label, width=0.8)
        figure.points(orbits[own], label, size=6)
    radii = np.array([moon.system.length_km for moon in moons])
    figure.labels(np.column_stack([radii, radii]), [moon.name.title() for moon in moons])
    low, high = min(radii.min(), orbits.min()), np.maximum(orbits.max(axis=0), radii.max())
    return figure.limits(x=(0.9 * low, 1.1 * high[0]), y=(0.9 * low, 1.1 * high[1]))


def _contour(moon: Moon, v_infinity_km_s: float) -> Array:
    """The apses, in km, of the orbits that meet a moon at one v∞, and a row of NaN to end them."""
    pump = np.append(np.linspace(0, np.pi, 90), np.nan)
    orbits = Conics.at_encounter(1e3 * v_infinity_km_s / moon.speed_m_s, pump)
    return moon.system.length_km * np.column_stack([orbits.apse(1), orbits.apse(-1)])
