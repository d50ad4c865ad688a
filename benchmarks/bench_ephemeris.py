"""The ephemeris model against SciPy with SpiceyPy calls, and a year of Gateway's orbit."""

from collections.abc import Iterator

import numpy as np
from harness import Row, timed
from scipy.integrate import solve_ivp

import tubeway
from tubeway_plugins.spice.windows import shared_windows

MONTH_S = 30 * 86400.0
REAL = {
    "system": "earth-moon",
    "center": "moon",
    "bodies": ["moon", "earth", "sun", "jupiter"],
    "epoch": "2030-01-01T00:00:00 TDB",
}


def direct(model: tubeway.Model, start: np.ndarray) -> np.ndarray:
    """A month's flight as a script would do it, asking SPICE for each body at each step."""
    moon, *others = model.masses.values()
    with model.spice.loaded() as spice:

        def field(t: float, state: np.ndarray) -> np.ndarray:
            r = state[:3]
            a = -moon.gm * r / (r @ r) ** 1.5
            for body in others:
                place = spice.spkgps(body.naif, t, "J2000", moon.naif)[0]
                arm = place - r
                a += body.gm * (arm / (arm @ arm) ** 1.5 - place / (place @ place) ** 1.5)
            return np.concatenate([state[3:], a])

        span = model.start_time, model.start_time + MONTH_S
        return solve_ivp(field, span, start, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]


def propagation(model: tubeway.Model, start: np.ndarray) -> Iterator[Row]:
    """A month of the orbit, at the loosest tolerance that is as accurate as the baseline."""

    def flown(tolerance: float | None, model: tubeway.Model = model) -> np.ndarray:
        t0 = model.start_time
        return tubeway.propagate(model, start, t0, t0 + MONTH_S, tolerance=tolerance).states

    def fitted_and_flown() -> None:
        shared_windows.cache_clear()
        flown(tolerance, model.replace())

    def error_m(state: np.ndarray) -> float:
        return 1e3 * float(np.linalg.norm((state - flown(None))[:3]))

    allowed_m = error_m(direct(model, start))
    tolerance = next((t for t in (1e-12, 1e-13, 1e-14) if error_m(flown(t)) <= allowed_m), None)
    baseline = timed(lambda: direct(model, start))
    yield Row("NRHO, 30 days: error", error_m(flown(tolerance)), allowed_m, 1, "m")
    yield Row("NRHO, 30 days, once fitted", timed(lambda: flown(tolerance), 10), baseline, 50)
    yield Row("NRHO, 30 days, with the fitting", timed(fitted_and_flown, 10), baseline, 10)


def rows() -> Iterator[Row]:
    model = tubeway.Model.named("ephemeris", **REAL)
    orbit = tubeway.solve(
        "halo", system="earth-moon", point="L2", branch="south", period="6.5624 d"
    )

    def refined(revolutions: int) -> tubeway.Result:
        guess = {"orbit": orbit, "revolutions": revolutions}
        return tubeway.solve("refine", trajectory=guess, model=model)

    yield from propagation(model, refined(6).value.legs[0].states[0])
    growth = timed(lambda: refined(200), 1, warm=False) / timed(lambda: refined(20), 1)
    yield Row("NRHO: the cost of 200 revolutions over that of 20", growth, target=15, unit="×")
