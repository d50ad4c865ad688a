"""The Lie-series normal form that decouples the saddle from the two centres.

Jorba and Masdemont's reduction, as in Koon, Lo, Marsden and Ross, "Dynamical Systems, the
Three-Body Problem and Space Mission Design", §9.6 and §9.7. All of it is in real variables: the
homological equation falls into small blocks, which a sparse solver takes in place of the complex
change that would make it diagonal.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import spsolve

from tubeway import Array
from tubeway_plugins.phase_space.series.neck import Neck
from tubeway_plugins.phase_space.series.polynomials import Algebra, exponents, span


def expansion(neck: Neck, algebra: Algebra) -> Array:
    """The Hamiltonian in the coordinates of the linear modes, by Legendre's recurrence."""
    hamiltonian, (saddle, planar, vertical) = np.zeros(len(algebra.powers)), neck.rates
    q1, q2, q3, p1, p2, p3 = np.eye(6)
    terms = [(saddle * q1, p1), *((planar / 2 * v, v) for v in (q2, p2))]
    terms += [(vertical / 2 * v, v) for v in (q3, p3)]
    hamiltonian[span(6, 2)] = sum(algebra.product(f, 1, g, 1) for f, g in terms)

    x = neck.modes[0]
    rho_squared = np.sum([algebra.product(r, 1, r, 1) for r in neck.modes[:3]], axis=0)
    before, last = np.ones(1), x
    for n in range(2, algebra.order + 1):
        rising = (2 * n - 1) / n * algebra.product(last, n - 1, x, 1)
        before, last = last, rising - (n - 1) / n * algebra.product(before, n - 2, rho_squared, 2)
        if n > 2:
            hamiltonian[span(6, n)] = -neck.c(n) * last
    return hamiltonian


def normal_form(neck: Neck, order: int, advance: Callable[[], None]) -> tuple[Array, Array, Array]:
    """The Hamiltonian as a function of q₁p₁ and the centres, and the changes of coordinates.

    The first change gives the linear coordinates from the normal ones, and the second undoes it.
    Both have degree `order` − 1. `advance` is called twice for each order above two.
    """
    algebra, size = Algebra(order), span(6, order - 1).stop
    identity = np.eye(len(algebra.powers), 6, -1)
    transformed = np.column_stack([expansion(neck, algebra), identity])
    hamiltonian, generators = transformed[:, 0], {}
    mixed = np.not_equal(*exponents(6, order)[:, [0, 3]].T)

    for n in range(3, order + 1):
        # {H₂, G} = −{G, H₂} must cancel the monomials whose powers of q₁ and p₁ differ.
        first, second, third = algebra.brackets(n, hamiltonian[span(6, 2)], 2)
        terms, unwanted = hamiltonian[span(6, n)], np.flatnonzero(mixed[span(6, n)])
        operator = (first + second + third)[unwanted][:, unwanted]
        generators[n] = np.zeros_like(terms)
        generators[n][unwanted] = spsolve(operator.tocsc(), terms[unwanted])
        algebra.transform(transformed, generators[n], n)
        terms[unwanted] = 0.0
        advance()

    inverse = identity[:size].copy()
    for n in range(order, 2, -1):
        algebra.transform(inverse, -generators[n], n)
        advance()
    return hamiltonian.copy(), transformed[:size, 1:].copy(), inverse
