"""The parts of screening, each against a plain way to the same answer."""

import numpy as np
import pytest

from tubeway import Node
from tubeway.numerics.screening.iterates import Iterate
from tubeway.numerics.screening.penalties import Defects, Intervals, NodePenalties, NodeTerms
from tubeway.numerics.screening.subproblem import Subproblem

OWNER, SIZE, WIDTH = np.array([0, 0, 0, 0, 1, 1, 1]), 4, 6
FIRST = np.array([0, 1, 2, 4, 5])


def random_subproblem(rng):
    """Two guesses with every kind of term, all of them binding."""
    count = len(OWNER)
    jumps = rng.normal(size=(len(FIRST), SIZE)), rng.normal(size=(len(FIRST), SIZE, SIZE + 2))
    prices, smoothing = rng.uniform(1, 2, (2, 2, count))
    defects = Defects(OWNER, SIZE, lambda *_: jumps, prices, smoothing, np.ones(count), OWNER < 0)
    nodes = np.array([0, 3, 6]), np.array([6, 2])
    rows = [(rng.normal(size=(len(n), 2)), rng.normal(size=(len(n), 2, WIDTH))) for n in nodes]
    terms = [NodeTerms(n, rng.uniform(1, 2, len(n)), 0.5) for n in nodes]

    def intervals(first, last):
        scale, initial, price = rng.uniform(1, 2, (3, len(first)))
        return Intervals(OWNER[first], first, last, scale, initial, price, 0.5, 0.0, 0.0)

    spans = [intervals(np.array([0, 4]), np.array(last)) for last in ([3, 6], [2, 6])]
    conditions, metric = NodePenalties(OWNER, terms, lambda x: rows), np.ones((count, WIDTH))
    return Subproblem(OWNER, metric, defects, conditions, intervals(FIRST, FIRST + 1), spans)


@pytest.mark.parametrize("seed", range(3))
def test_the_banded_step_is_the_dense_least_squares_step(seed):
    problem, weight = random_subproblem(np.random.default_rng(seed)), np.array([0.3, 2.0])
    zero = np.zeros((len(OWNER), WIDTH))
    assert not problem.linearise(zero).any()
    step = problem.solve(weight, sweeps=1)

    def residuals(x):
        for term in problem.terms:
            term.predict(x.reshape(zero.shape))
        own = [(np.sqrt(t.weights) * (t.predicted - t.targets)).ravel() for t in problem.terms]
        return np.concatenate([*own, np.sqrt(weight[OWNER].repeat(WIDTH)) * x])

    at_zero = residuals(zero.ravel())
    matrix = np.column_stack([residuals(unit) - at_zero for unit in np.eye(zero.size)])
    assert step.ravel() == pytest.approx(np.linalg.lstsq(matrix, -at_zero)[0], abs=1e-10)


def test_a_burn_spread_over_neighbours_outranks_a_smaller_whole_one():
    sizes = np.array([0.0, 0.0, 19.0, 21.0, 20.0, 0.0, 30.0, 0.0, 8.0, 0.0])
    iterate = Iterate([Node(float(t), np.zeros(6)) for t in range(len(sizes))], sizes, 1.0)
    assert iterate.ranked_burns([], [])[:3] == [3, 6, 8]
    assert iterate.ranked_burns([1], [-1])[0] == 1
    assert iterate.ranked_burns([1], [-1])[-1] == len(sizes) - 1
