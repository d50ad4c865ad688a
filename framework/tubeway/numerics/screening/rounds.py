"""One round of screening: a few trust-region steps of every guess, on the same nodes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from tubeway.numerics.screening.batch import Batch
from tubeway.numerics.screening.iterates import Iterate, remesh
from tubeway.numerics.screening.settings import PENALTY, Round, TrustRegionSettings
from tubeway.numerics.shooting.transcription import is_planar
from tubeway.space.arrays import Array, norm
from tubeway.space.model import Model

PLANAR_AXES, SPATIAL_AXES = [0, 1, 3, 4], [0, 1, 2, 3, 4, 5]


def screen(
    model: Model, iterates: Sequence[Iterate], floors_km: Mapping[str, float], settings: Round
) -> list[Iterate]:
    """The iterates after a round. One that cannot be flown has an infinite cost."""
    with np.errstate(all="ignore"):
        iterates = remesh(model, iterates)
        flat = [not any(n.state[2] or n.state[5] for n in own.nodes) for own in iterates]
        if any(flat) and not is_planar(model, iterates[flat.index(True)].nodes):
            flat = [False] * len(iterates)
        found: dict[int, Iterate] = {}
        for planar, axes in (True, PLANAR_AXES), (False, SPATIAL_AXES):
            if chosen := [index for index, is_flat in enumerate(flat) if is_flat == planar]:
                batch = Batch(model, [iterates[k] for k in chosen], axes, floors_km, settings)
                moved = _Descent(batch, settings.trust_region).run(settings.steps)
                found.update(zip(chosen, moved, strict=True))
    return [found[index] for index in range(len(iterates))]


class _Descent:
    """The steps of a batch. Each guess has its own proximal weight and trust radius.

    The weight follows the Lagrangian's curvature along the last step, as in Barzilai and Borwein's
    method. That curvature is measured by the errors of the linear terms.
    """

    def __init__(self, batch: Batch, settings: TrustRegionSettings) -> None:
        self.batch, self.problem, self.settings = batch, batch.problem, settings
        self.weight = np.array([own.proximal_weight for own in batch.iterates])
        self.radius = np.array([own.radius for own in batch.iterates])
        self.x, self.last_step = np.zeros((2, *batch.scales.shape))
        self.share = self.proximal = np.zeros(len(self.weight))
        """Of the subproblem's last step: how much was taken, and its proximal term."""
        self.undone = np.zeros(len(self.weight), bool)
        """Where the last move took a step back, and so says nothing of the curvature."""

    def run(self, steps: int) -> list[Iterate]:
        """Take so many steps, and a last that only closes the gaps, so that its cost holds."""
        batch, problem, predictions = self.batch, self.problem, None
        for left in range(steps, -1, -1):
            undo = lost = problem.linearise(self.x)
            if predictions:
                overshot = self._adapt(lost, *problem.linearisation_error(predictions))
                undo = lost | (overshot & bool(left))
            closing = self.settings.closing_step * problem.violation() + self.settings.least_step
            step, weight = self._solve(np.maximum(self.radius * bool(left), closing))
            self.weight = weight if left else self.weight
            self.proximal = problem.proximal_term(weight, step)
            self.share = np.minimum(self.settings.longest_step / batch.length(step), 1.0)
            step = self._move(np.nan_to_num(self.share[batch.owner, None] * step), undo)
            predictions = problem.predictions(self.share)
        return self._results(step, lost)

    def _adapt(self, lost: Array, lagrangian_error: Array, defect_error: Array) -> Array:
        """Fit the weight and the radius to the last step's errors, and say where it overshot."""
        settings, whole = self.settings, self.share == 1
        curvature = np.nan_to_num(lagrangian_error / (self.share**2 * self.proximal))
        curvature[self.undone] = 0.0
        change = (settings.weight_margin * curvature).clip(*settings.weight_change)
        self.weight = np.maximum(
            np.where(self.undone | (self.share < 1), 1.0, change) * self.weight,
            settings.least_weight * self.batch.burns_m_s,
        )
        least, most = np.multiply.outer(settings.radius_change, self.radius)
        suited = self.batch.length(self.last_step) * np.sqrt(settings.linear_error / defect_error)
        radius = np.where(self.undone | lost, self.radius, np.fmax(np.minimum(suited, most), least))
        self.radius = radius.clip(max=settings.longest_step)
        return (curvature > settings.overshoot) & whole

    def _solve(self, allowed: Array) -> tuple[Array, Array]:
        """The subproblem's step, and the weight, raised where that was longer than `allowed`."""
        weight, factor = self.weight, np.ones(len(allowed))
        for sweeps in self.settings.sweeps:
            weight = weight * factor
            step = self.problem.solve(weight, sweeps)
            excess = np.nan_to_num(self.batch.length(step) / allowed)
            if not (too_long := excess > self.settings.too_long).any():
                break
            factor = np.where(too_long, excess.clip(max=self.settings.weight_change[1]), 1.0)
        return step, weight

    def _move(self, step: Array, undo: Array) -> Array:
        """Take the step, or most of the last one back where `undo` says so. Give the move."""
        back, kept = undo[self.batch.owner, None], self.settings.backtrack * self.last_step
        step = np.where(back, kept - self.last_step, step)
        self.x = self.batch.within_dates(self.x + step)
        self.last_step, self.undone = np.where(back, kept, step), undo
        return step

    def _results(self, step: Array, lost: Array) -> list[Iterate]:
        batch, problem, conditions = self.batch, self.problem, self.problem.conditions
        termini_m_s = problem.by_guess(conditions.owner, conditions.cost() * conditions.is_burn)
        # The last step's second-order errors in the defects are priced by their multipliers.
        moves = np.roll(norm(step[:, 1:]) ** 2, -1)
        errors_m_s = problem.by_guess(batch.owner, norm(problem.defects.multipliers.T) * moves)
        errors_m_s = 2 * (errors_m_s + self.proximal)
        unmet = np.maximum(problem.violation() - self.settings.largest_gap, 0.0)
        errors_m_s += batch.mean_price_m_s * unmet
        predicted_m_s, found = problem.predicted_cost(), []
        for k, (nodes, burns_m_s) in enumerate(batch.nodes_at(self.x)):
            cost = float(burns_m_s.sum() + termini_m_s[k] / PENALTY.terminus_price)
            error = float(max(predicted_m_s[k] - cost, 0.0) + errors_m_s[k])
            if lost[k] or not np.isfinite(cost + error):
                found.append(replace(batch.iterates[k], cost_m_s=np.inf))
            else:
                found.append(Iterate(nodes, burns_m_s, self.weight[k], self.radius[k], cost, error))
        return found
