"""Improving the feedback law: a search for its gains on the orbit-averaged motion.

The idea is that of Lee, von Allmen, Fink, Petropoulos and Terrile, "Design and Optimization of
Low-Thrust Orbit Transfers", who evolve the Q-law's gains. With Gauss's equations averaged over a
revolution, a whole population of spirals is flown at once, at a cost that does not depend on the
number of revolutions. The averaged motion has no perturbation and no shadow.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import differential_evolution

from tubeway import Array, unit
from tubeway_plugins.transfers.low_thrust.qlaw import Conic, Gains, QLaw, cross

LOWEST = Gains(*np.array([[-3, -3, -1.5], [-2, -2, -1], *[[0] * 3, [-1] * 3], *[[-0.4] * 3] * 2]))
HIGHEST = Gains(*np.array([[2, 2, 1.5], [2, 2, 1.5], *[[3] * 3, [2] * 3], *[[0.9] * 3] * 2]))
"""The gains' bounds. The last weights stay near 1, so that every element arrives."""


@dataclass(frozen=True)
class AveragingSettings:
    """The tuning of the averaged flight, and of the search for gains."""

    max_steps: int = 90
    """A law that has not arrived after so many steps has stalled."""
    max_step: float = 0.03
    """The most Δv in one step, over the circular speed, for an error under 1%."""
    arrived: float = 0.02
    """The share of the first Δv to go at which the flight stops. The rest is added as estimated."""
    stall_penalty: float = 3.0
    """The factor on the Δv that a stalled law has left, so that it loses to any that arrives."""
    population: int = 40
    """Of the differential evolution. Twice as many gain under 0.5%."""
    generations: int = 20
    """Twice as many of these gain as little."""
    initial_spread: float = 0.7
    """The first members lie from 0 to this share of the bounds' width around the given gains."""
    mutation: tuple[float, float] = 0.4, 0.9
    """The range of SciPy's dithered differential weight."""
    recombination: float = 0.9
    """High, since the gains act together and not one by one."""
    lateness_power: float = 3.0
    """1% over the time limit weighs as much as 3% of Δv, far more than it could save."""
    time_power: float = 0.03
    """Twice the time must save 2%, or hundreds of coasts would be flown for nothing."""


SETTINGS = AveragingSettings()


class Forecast(NamedTuple):
    """The Δv, the flight time and the revolutions of averaged spirals."""

    km_s: Array
    seconds: Array
    revolutions: Array


@dataclass(frozen=True)
class Rocket:
    """A steady force on a falling mass, with none of an engine's limits."""

    km_s2: float
    """The acceleration at the start."""
    exhaust_km_s: float

    def after(self, km_s: Array | float) -> Array:
        """The acceleration once a Δv has been spent."""
        return self.km_s2 * np.exp(km_s / self.exhaust_km_s)

    def seconds(self, km_s: float) -> float:
        """How long it runs to give a Δv."""
        return float(-np.expm1(-km_s / self.exhaust_km_s) * self.exhaust_km_s / self.km_s2)


def forecast(law: QLaw, rocket: Rocket) -> Forecast:
    """Fly the averaged motion by Euler's steps in Δv, for each of the law's sets of gains."""
    gm, shape = law.target.gm, law.gains.shape.shape[:-1]
    conic = Conic(*(np.broadcast_to(part, (*shape, *np.shape(part))) for part in law.first))
    spent, seconds, turns = np.zeros((3, *shape))
    near = SETTINGS.arrived * law.target.dv_to_go(law.first)
    for _ in range(SETTINGS.max_steps):
        dv_to_go, duty, (speed_rate, e_rate, normal_rate) = _averaged_rates(law, conic)
        step = np.clip(
            np.minimum(dv_to_go - 0.9 * near, dv_to_go / 3), 0, SETTINGS.max_step * conic.speed
        )
        if not (step := np.where(dv_to_go > near, step, 0.0)).any():
            break
        duration = step / rocket.after(spent + step / 2) / duty
        spent, seconds, turns = (
            spent + step,
            seconds + duration,
            turns + duration / conic.period_s(gm),
        )
        normal = unit(conic.normal + step[..., None] * normal_rate)
        e_vector = conic.e_vector + step[..., None] * e_rate
        e_vector = e_vector - np.vecdot(e_vector, normal)[..., None] * normal
        conic = Conic(conic.speed + step * speed_rate, e_vector, normal)
    rest = np.where(dv_to_go > near, SETTINGS.stall_penalty * dv_to_go, dv_to_go)
    duration = rest / rocket.after(spent) / duty
    return Forecast(spent + rest, seconds + duration, turns + duration / conic.period_s(gm))


def _averaged_rates(law: QLaw, conic: Conic) -> tuple[Array, Array, tuple[Array, Array, Array]]:
    """The Δv to go, the share of time under thrust, and the elements' mean rates per unit of Δv."""
    command, position, velocity, shares, vector = law.evaluate(conic)
    r, v, primer = (np.stack(parts, axis=-1) for parts in (position, velocity, vector))
    length = np.sqrt(np.vecdot(primer, primer))
    # The share of each sample's stretch of the orbit that is above the cutoff.
    slope = np.abs(np.roll(length, 1, -1) - np.roll(length, -1, -1)) / 2 + 1e-9
    running = shares * np.clip(0.5 + (length - command.cutoff[..., None]) / slope, 1e-6, 1)
    duty = running.sum(axis=-1)
    thrust = primer * (running / (length + 1e-12) / duty[..., None])[..., None]
    power, outward, r_dot_v = np.vecdot(v, thrust), np.vecdot(r, thrust), np.vecdot(r, v)
    laplace = 2 * power[..., None] * r - outward[..., None] * v - r_dot_v[..., None] * thrust
    torque, momentum = cross(r, thrust).sum(axis=-2), cross(r[..., 0, :], v[..., 0, :])
    torque -= np.vecdot(torque, conic.normal)[..., None] * conic.normal
    normal_rate = torque / np.vecdot(momentum, conic.normal)[..., None]
    speed_rate, e_rate = -power.sum(axis=-1) / conic.speed, laplace.sum(axis=-2) / law.target.gm
    return command.dv_to_go, duty, (speed_rate, e_rate, normal_rate)


def tune_gains(law: QLaw, rocket: Rocket, seconds: float | None, rng: np.random.Generator) -> QLaw:
    """The law whose gains need the least Δv within some time or, with none, the least time.

    The search is Storn and Price's differential evolution. It starts from the law's own gains
    among others, so the result is never worse than those.
    """
    free = len(Gains._fields) - 2 * (seconds is None)  # the quickest spiral never coasts
    lowest, highest, own = (np.ravel(gains[:free]) for gains in (LOWEST, HIGHEST, law.gains))

    def with_gains(x: Array) -> QLaw:
        full = np.zeros((len(Gains._fields), 3, *x.shape[1:]))
        full[:free] = x.reshape(free, 3, *x.shape[1:])
        return replace(law, gains=Gains(*np.moveaxis(full, 1, -1)))

    def cost(x: Array) -> Array:
        found = forecast(with_gains(x), rocket)
        if seconds is None:
            return found.seconds
        share = found.seconds / seconds
        return (
            found.km_s
            * share**SETTINGS.time_power
            * np.maximum(share, 1) ** SETTINGS.lateness_power
        )

    spread = np.linspace(0, SETTINGS.initial_spread, SETTINGS.population)[:, None]
    first = own + spread * (highest - lowest) * rng.uniform(
        -0.5, 0.5, (SETTINGS.population, len(own))
    )
    if seconds is not None:  # every degree of coasting is there from the start
        first[1:, -6:] = np.repeat(rng.uniform(-0.3, 0.9, (SETTINGS.population - 1, 2)), 3, axis=1)
    with np.errstate(all="ignore"):
        found = differential_evolution(
            lambda x: np.nan_to_num(cost(x), nan=np.inf),
            list(zip(lowest, highest, strict=True)),
            strategy="currenttobest1bin",
            init=np.clip(first, lowest, highest),
            maxiter=SETTINGS.generations,
            mutation=SETTINGS.mutation,
            recombination=SETTINGS.recombination,
            tol=1e-4,
            polish=False,
            vectorized=True,
            updating="deferred",
            rng=rng,
        )
    return with_gains(found.x)
