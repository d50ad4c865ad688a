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

STEPS = 90  # a law that has not arrived after so many steps has stalled
STRIDE = 0.03  # of the circular speed: the most Δv in one step, for an error under 1%
ARRIVED = 0.02  # of the first Δv to go; the rest is added as it is estimated
POPULATION, GENERATIONS = 40, 20  # twice as many of either gain under 0.5%
LATENESS = 3.0  # 1% over the time limit weighs as much as 3% of Δv, far more than it could save
IMPATIENCE = 0.03  # twice the time must save 2%, or hundreds of coasts would be flown for nothing
LOWEST = Gains(*np.array([[-3, -3, -1.5], [-2, -2, -1], *[[0] * 3, [-1] * 3], *[[-0.4] * 3] * 2]))
HIGHEST = Gains(*np.array([[2, 2, 1.5], [2, 2, 1.5], *[[3] * 3, [2] * 3], *[[0.9] * 3] * 2]))
"""The gains' bounds. The last weights stay near 1, so that every element arrives."""


class Forecast(NamedTuple):
    """What averaged spirals cost."""

    km_s: Array
    seconds: Array
    revolutions: Array


@dataclass(frozen=True)
class Rocket:
    """An engine as the averaged motion sees it."""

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
    gm, shape = law.goal.gm, law.gains.shape.shape[:-1]
    conic = Conic(*(np.broadcast_to(part, (*shape, *np.shape(part))) for part in law.first))
    spent, seconds, turns = np.zeros((3, *shape))
    near = ARRIVED * law.goal.to_go(law.first)
    for _ in range(STEPS):
        to_go, duty, (of_speed, of_apse, of_normal) = _rates(law, conic)
        step = np.clip(np.minimum(to_go - 0.9 * near, to_go / 3), 0, STRIDE * conic.speed)
        if not (step := np.where(to_go > near, step, 0.0)).any():
            break
        lasted = step / rocket.after(spent + step / 2) / duty
        spent, seconds, turns = spent + step, seconds + lasted, turns + lasted / conic.period_s(gm)
        normal = unit(conic.normal + step[..., None] * of_normal)
        apse = conic.apse + step[..., None] * of_apse
        apse = apse - np.vecdot(apse, normal)[..., None] * normal
        conic = Conic(conic.speed + step * of_speed, apse, normal)
    rest = np.where(to_go > near, 3 * to_go, to_go)  # a stalled law is charged dearly
    lasted = rest / rocket.after(spent) / duty
    return Forecast(spent + rest, seconds + lasted, turns + lasted / conic.period_s(gm))


def _rates(law: QLaw, conic: Conic) -> tuple[Array, Array, tuple[Array, Array, Array]]:
    """The Δv to go, the share of time under thrust, and the elements' mean rates per unit of Δv."""
    command, position, velocity, shares, vector = law.sampled(conic)
    r, v, primer = (np.stack(parts, axis=-1) for parts in (position, velocity, vector))
    length = np.sqrt(np.vecdot(primer, primer))
    # The share of each sample's stretch of the orbit that is above the cutoff.
    slope = np.abs(np.roll(length, 1, -1) - np.roll(length, -1, -1)) / 2 + 1e-9
    running = shares * np.clip(0.5 + (length - command.cutoff[..., None]) / slope, 1e-6, 1)
    duty = running.sum(axis=-1)
    thrust = primer * (running / (length + 1e-12) / duty[..., None])[..., None]
    power, outward, climb = np.vecdot(v, thrust), np.vecdot(r, thrust), np.vecdot(r, v)
    laplace = 2 * power[..., None] * r - outward[..., None] * v - climb[..., None] * thrust
    torque, momentum = cross(r, thrust).sum(axis=-2), cross(r[..., 0, :], v[..., 0, :])
    torque -= np.vecdot(torque, conic.normal)[..., None] * conic.normal
    of_normal = torque / np.vecdot(momentum, conic.normal)[..., None]
    of_speed, of_apse = -power.sum(axis=-1) / conic.speed, laplace.sum(axis=-2) / law.goal.gm
    return command.to_go, duty, (of_speed, of_apse, of_normal)


def tuned(law: QLaw, rocket: Rocket, seconds: float | None, rng: np.random.Generator) -> QLaw:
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
        return found.km_s * share**IMPATIENCE * np.maximum(share, 1) ** LATENESS

    spread = np.linspace(0, 0.7, POPULATION)[:, None]
    first = own + spread * (highest - lowest) * rng.uniform(-0.5, 0.5, (POPULATION, len(own)))
    if seconds is not None:  # every degree of coasting is there from the start
        first[1:, -6:] = np.repeat(rng.uniform(-0.3, 0.9, (POPULATION - 1, 2)), 3, axis=1)
    with np.errstate(all="ignore"):
        found = differential_evolution(
            lambda x: np.nan_to_num(cost(x), nan=np.inf),
            list(zip(lowest, highest, strict=True)),
            strategy="currenttobest1bin",
            init=np.clip(first, lowest, highest),
            maxiter=GENERATIONS,
            mutation=(0.4, 0.9),
            recombination=0.9,
            tol=1e-4,
            polish=False,
            vectorized=True,
            updating="deferred",
            rng=rng,
        )
    return with_gains(found.x)
