from dataclasses import replace

import numpy as np
import pytest

from tubeway_plugins.phase_space.newton import NewtonSettings, jacobians, newton

SETTINGS = NewtonSettings(tolerance=1e-12, max_iterations=30, difference_step=1e-7)


def circle(points):
    return np.linalg.norm(points, axis=1, keepdims=True) - 1


def logarithm(points):
    return np.log(np.where(points > 0, points, np.nan))


@pytest.mark.parametrize("central", [False, True])
def test_each_guess_goes_to_its_nearest_zero(central):
    guesses = np.array([[3.0, 4.0], [0.0, -0.2]])
    points, errors = newton(circle, guesses, replace(SETTINGS, central=central))
    assert points == pytest.approx(np.array([[0.6, 0.8], [0.0, -1.0]]), abs=1e-6)
    assert errors.max() <= 1e-12


def test_a_step_out_of_the_domain_ends_a_guess_unless_its_radius_may_shrink():
    guesses, wide = np.array([[5.0], [-1.0]]), {"initial_radius": 10.0, "max_radius": 10.0}
    points, errors = newton(logarithm, guesses, replace(SETTINGS, **wide, min_radius=10.0))
    assert points[0] == 5 and np.isnan(points[1])
    assert errors == pytest.approx([np.log(5), np.inf])
    points, _ = newton(logarithm, guesses, replace(SETTINGS, **wide, min_radius=0.1))
    assert points[0] == pytest.approx(1)


def test_without_a_zero_it_gives_up_after_its_stalls_with_the_best_point():
    calls = []

    def bowl(points):
        calls.append(points)
        return points**2 + 1

    points, errors = newton(bowl, np.array([[0.1]]), replace(SETTINGS, max_stalls=2))
    assert len(calls) == 5
    assert errors == pytest.approx(points[0] ** 2 + 1) and errors <= 0.1**2 + 1


def test_a_jacobian_has_a_row_for_each_residual():
    matrix, points = np.arange(6.0).reshape(3, 2), np.ones((4, 2))
    for known in None, points @ matrix.T:
        found = jacobians(lambda x: x @ matrix.T, points, 1e-3, known)
        assert found == pytest.approx(np.broadcast_to(matrix, (4, 3, 2)))
