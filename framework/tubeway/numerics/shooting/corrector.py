"""Make a guess a trajectory with Newton's method, then make it cheap in rounds of IPOPT.

Two numbers steer the rounds. The pull holds a round near its first point: it is loosened as rounds
come easily, and tightened when one fails. The softness is the smoothing of the burns, as a share of
their sum: it shrinks until a useless burn can be told from a small one. A gain is the fall of the
cost as a share of what can change, which is mostly the midcourse burns.
"""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from math import inf

import numpy as np

from tubeway.errors import SolverError
from tubeway.numerics.shooting.coasts import clean_nodes, legs_of, path_violation, remesh
from tubeway.numerics.shooting.newton import eased, nearest, newton
from tubeway.numerics.shooting.nodes import Node
from tubeway.numerics.shooting.spans import burn_free_nodes
from tubeway.numerics.shooting.transcription import Limits, Transcription
from tubeway.space.arrays import Array, norm
from tubeway.space.model import Model
from tubeway.space.trajectory import Trajectory

log = logging.getLogger("tubeway.shooting")

NEGLIGIBLE_M_S = 1e-4
LEEWAY = 1e-6  # the share of its radius by which a pass may be too low
FIRST_PULL, LEAST_PULL, LOOSE_PULL = 1.0, 1e-4, 2e-3
FIRST_SOFTNESS, LEAST_SOFTNESS = 0.03, 1e-4
NO_GAIN = 1e-4
SLOW_GAIN = 3e-3  # a gain so small that another burn is worth trying
EASY_ITERATIONS = 12  # a round that takes fewer was held back by its pull
MOST_FAILURES = 5
PAYING_PRIMER = 1.02  # a burn pays above 1; the margin keeps out those that would vanish again


@dataclass(frozen=True)
class Iterate:
    """A point that meets a problem's constraints, and the multipliers if it was optimised."""

    problem: Transcription
    x: Array
    multipliers: Array | None = None

    @property
    def cost_m_s(self) -> float:
        """The sum of the burns that count."""
        return self.problem.dv_m_s(self.x)

    @property
    def burns_m_s(self) -> dict[int, float]:
        """The size of each midcourse burn, by the index of its node."""
        return {cost.node: cost.m_s(self.x) for cost in self.problem.costs if cost.node}

    @property
    def nodes(self) -> list[Node]:
        """The problem's nodes, moved to this point."""
        return self.problem.moved(self.x)


@dataclass(frozen=True)
class Corrector:
    """What stays the same from round to round."""

    model: Model
    limits: Limits
    floors_km: Mapping[str, float]
    stride: float

    def first(self, nodes: list[Node], persistent: bool = True) -> Iterate:
        """A trajectory near the guess that clears the bodies. If `persistent`, IPOPT helps."""
        problem = Transcription(self.model, nodes, self.limits)
        x = problem.start if problem.costs else eased(problem, problem.start)
        x, converged = newton(problem, x, iterations=60 if persistent else 15)
        if not (converged or persistent):
            raise SolverError(f"The corrector did not converge: {problem.shortfall(x)}.")
        if not converged:  # IPOPT's filter and restoration get through where Newton stalls
            from tubeway.numerics.shooting.optimizer import Objective, minimize

            if log.isEnabledFor(logging.DEBUG):
                log.debug("Newton's method stalls, so IPOPT tries: %s.", problem.shortfall(x))
            scale = max(problem.dv_m_s(problem.start), 1.0)
            stiff = Objective(problem, problem.start, scale, smoothing_m_s=0.1 * scale, pull=100.0)
            tried = minimize(stiff)[0]
            tried, converged = newton(problem, tried)
            if not converged:
                raise SolverError(f"The corrector did not converge: {problem.shortfall(x)}.")
            x = tried
        found = Iterate(problem, x if problem.costs else nearest(problem, x))
        tries = 5 if problem.along else 2  # lifting one pass, or one peak, may worsen another
        for tries_left in range(tries, -1, -1):
            if not (low := self.too_low(found)):
                return found
            if not (tries_left and (lifted := self.restored(found.nodes))):
                break
            found = lifted
        raise SolverError(f"The corrector found no way to {low}.")

    def restored(self, nodes: list[Node]) -> Iterate | None:
        """The trajectory through fresh nodes near the given ones, if Newton's method finds it."""
        nodes = remesh(self.model, nodes, self.floors_km, self.stride)
        problem = Transcription(self.model, nodes, self.limits)
        x, converged = newton(problem, problem.start, iterations=20)
        return Iterate(problem, x) if converged else None

    def too_low(self, found: Iterate) -> str | None:
        """What is left to do if a pass is below its floor, or the path outside a span's bounds."""
        if found.problem.along and (words := path_violation(self.model, found.nodes)):
            return words
        if not self.floors_km:
            return None
        path = Trajectory(tuple(legs_of(self.model, clean_nodes(found.nodes))))
        for body, floor_km in self.floors_km.items():
            if (closest_km := path.closest_km(body)) < floor_km * (1 - 2 * LEEWAY):
                return (
                    f"clear a body: the path passes {closest_km:.1f} km from {body}'s centre, "
                    f"and the limit is {floor_km:.1f}"
                )
        return None

    def descend(
        self, best: Iterate, rounds: int, most: int, callback: Callable[[float], None] | None
    ) -> tuple[Iterate, bool]:
        """The cheapest trajectory found, with up to `most` burns, and whether it is an optimum."""
        from tubeway.numerics.shooting.optimizer import Objective, minimize

        pull, softness, additions, failures = FIRST_PULL, FIRST_SOFTNESS, most, 0
        now = self.restored(best.nodes)
        for _ in range(rounds):
            if now is None or failures > MOST_FAILURES:
                break
            if not now.problem.costs:
                return (best, False) if self.too_low(now) else (now, True)
            problem, midcourse = now.problem, sum(now.burns_m_s.values())
            scale = max(midcourse + 0.01 * (now.cost_m_s - midcourse), 0.01)
            smoothing = max(softness * max(midcourse, 0.1 * scale), NEGLIGIBLE_M_S / 10)
            objective = Objective(problem, now.x, scale, smoothing, pull)
            x, multipliers, solved, iterations = minimize(objective)
            x, converged = newton(problem, x, iterations=12)
            found = Iterate(problem, x, multipliers)
            log.debug(
                "%d nodes, pull %.1e, softness %.0e: %.5f m/s after %d iterations, %s, burns %s",
                *(len(problem.nodes), pull, softness, found.cost_m_s, iterations),
                *((solved, converged), np.round(list(found.burns_m_s.values()), 4)),
            )
            gain = (now.cost_m_s - found.cost_m_s) / scale
            descended = converged and objective.expand(x)[0] < objective.expand(now.x)[0] + NO_GAIN
            ahead = self.restored(found.nodes) if descended else None
            if ahead is None:
                why = "it gained nothing" if converged else "its gaps do not close"
                log.debug("The round is dropped: %s.", "fresh nodes fail" if descended else why)
                pull, failures = 10 * pull, failures + 1
                continue
            clear = not self.too_low(found)
            if clear and found.cost_m_s < best.cost_m_s + NO_GAIN * scale:
                best = found
            elif problem.along and ahead.cost_m_s < best.cost_m_s and not self.too_low(ahead):
                best = ahead  # the path bulged between the old nodes, and the new ones mended it
            if callback:
                callback(best.cost_m_s)

            now = ahead
            final = pull < LOOSE_PULL and softness <= LEAST_SOFTNESS
            settled = solved and clear and final and abs(gain) < NO_GAIN
            # A burn whose primer is p settles at p/√(1 − p²) times the smoothing.
            vanishing = smoothing * (10 if softness <= 1e-3 else 0.5 if additions else 0)
            if fewer := self.pruned(found, vanishing):
                now = fewer
                if fewer.cost_m_s < best.cost_m_s + 10 * NO_GAIN * scale and not self.too_low(
                    fewer
                ):
                    best = fewer
            elif abs(gain) < SLOW_GAIN and additions and (more := self.extended(found, most)):
                now, additions, softness = more, additions - 1, 0.01
                continue
            elif settled:
                return best, best is found
            softness = max(softness / 5, LEAST_SOFTNESS)
            loosening = 8 if iterations < EASY_ITERATIONS else 3 if solved else 0.5
            pull = max(pull / loosening, LEAST_PULL)
        return best, False

    def pruned(self, found: Iterate, least_m_s: float) -> Iterate | None:
        """The trajectory without its vanishing burns, if there are any and it can do without."""
        small = {i for i, size in found.burns_m_s.items() if size < max(least_m_s, NEGLIGIBLE_M_S)}
        nodes = found.nodes
        for i in sorted(small):
            if i < len(nodes) - 1 and not nodes[i].fixed:  # the next burn inherits its bound
                heir = next((k for k in range(i + 1, len(nodes)) if nodes[k].burn), None)
                if heir and not nodes[heir].fixed:
                    opens = max(nodes[heir].earliest, nodes[i].earliest)
                    nodes[heir] = replace(nodes[heir], earliest=opens)
                nodes[i] = replace(nodes[i], earliest=-inf, latest=inf)
            nodes[i] = replace(nodes[i], burn=False)
        fewer = self.restored(nodes) if small else None
        slack_m_s = NEGLIGIBLE_M_S + 0.002 * least_m_s  # a useful burn costs more to lose
        return fewer if fewer and fewer.cost_m_s < found.cost_m_s + slack_m_s else None

    def extended(self, found: Iterate, most: int) -> Iterate | None:
        """The trajectory with a new burn, of size zero, where the primer vector is longest."""
        nodes = found.nodes
        times = np.array([node.t for node in nodes if node.burn])
        if len(times) >= most or found.multipliers is None:
            return None
        costates = found.problem.costates(found.x, found.multipliers)
        primer = norm(costates[:, 3:]) / self.model.speed_m_s
        opens = next((node.earliest for node in nodes if node.burn), -inf)  # none may come sooner
        barred = burn_free_nodes(nodes)
        for i in 1 + np.argsort(-primer[1:-1]):
            roomy = nodes[i].t > opens and (np.abs(times - nodes[i].t) > self.limits.spacing).all()
            free = i not in barred and replace(nodes[i], flyby=None, spans=()).plain
            if primer[i] > PAYING_PRIMER and roomy and free:
                nodes[i] = replace(nodes[i], burn=True, earliest=opens)
                return self.restored(nodes)
        return None
