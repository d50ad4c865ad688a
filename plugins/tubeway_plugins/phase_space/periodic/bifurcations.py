"""The stability of a periodic orbit, and the families that branch off where it changes.

Howard and MacKay, "Linear stability of symplectic maps".
"""

from collections.abc import Iterator, Mapping
from typing import Literal, TypeAlias

import numpy as np

from tubeway import Array
from tubeway_plugins.phase_space.periodic.continuation import Branch
from tubeway_plugins.phase_space.periodic.conversion import null_direction, phase_zero
from tubeway_plugins.phase_space.periodic.corrector import determinant
from tubeway_plugins.phase_space.periodic.cycle import (
    Cycle,
    compose_stms,
    distances,
    jacobi_gradient,
)

Kind: TypeAlias = Literal["tangent", "period-doubling"]


def stability_indices(cycle: Cycle) -> Array:
    """The stability indices (λ + 1/λ)/2 of the two nontrivial pairs of multipliers, larger first.

    They are complex conjugates where the four multipliers lie off both the unit circle and the real
    axis.
    """
    return stacked_stability_indices(cycle[None])[0]


def stacked_stability_indices(cycle: Cycle) -> Array:
    """The `stability_indices` of each orbit of a stack."""
    each, count = np.arange(len(cycle.unknowns)), len(cycle.phases)
    k = distances(cycle.system, cycle.nodes).prod(axis=-1).argmax(axis=-1)
    node, scales = cycle.nodes[each, k], cycle.weights[:, :6]
    flow, stms = (
        cycle.model.field(0.0, node),
        cycle.stms[each, (k + np.arange(count)[:, None]) % count],
    )
    monodromy = compose_stms(stms) * scales[:, :, None] / scales[:, None]
    # The return map to a section across the flow, at one energy, has only those four.
    trivial = np.stack([flow * scales, jacobi_gradient(cycle.model, node, flow) / scales], axis=-1)
    section = np.linalg.qr(trivial, "complete")[0][..., 1 + cycle.model.has_jacobi :]
    multipliers = np.linalg.eigvals(section.mT @ monodromy @ section).astype(complex)
    if not cycle.model.has_jacobi:  # the one along the family is still among them
        multipliers = multipliers[each[:, None], np.abs(multipliers - 1).argsort()[:, 1:]]
    largest = multipliers[each, np.abs(multipliers).argmax(axis=1)]
    one = (largest + 1 / largest) / 2
    pairs = np.column_stack([one, multipliers.sum(axis=1) / 2 - one])
    pairs.imag[(abs(largest) < 1 + 1e-6) | (largest.imag == 0)] = 0.0
    return np.sort(pairs)[:, ::-1]


def branch_points(branch: Branch) -> Iterator[tuple[float, Cycle]]:
    """The places and the members at which another family of the same period crosses a branch.

    An index passes 1 there. But it does at a fold too, and about a light secondary it is lost in
    rounding long before the corrector's determinant is.
    """
    return branch.singularities(determinant)


def doublings(
    branch: Branch, which: int, known: Mapping[Cycle, Array] | None = None
) -> Iterator[tuple[float, Cycle]]:
    """The places and members of period doublings, where the index `which`, 0 or 1, passes −1.

    `known` holds the indices of some members.
    """

    def excess(cycle: Cycle) -> float:
        pair = known[cycle] if known and cycle in known else stability_indices(cycle)
        return float(pair[which].real) + 1

    # The real part of a complex index may pass −1 too.
    return (
        found
        for found in branch.singularities(excess)
        if abs(stability_indices(found[1])[which] + 1) < 1e-3
    )


def bifurcations(branch: Branch) -> list[tuple[Kind, Cycle]]:
    """Every bifurcation on a branch, in order."""
    members = [branch.start, *(branch.regular(step.last) for step in branch)]
    known = dict(zip(members, stacked_stability_indices(Cycle.stack(members)), strict=True))
    found: list[tuple[float, Cycle, Kind]] = [
        (*point, "tangent") for point in branch_points(branch)
    ]
    for which in 0, 1:
        found += [(*point, "period-doubling") for point in doublings(branch, which, known)]
    return [(kind, cycle) for _, cycle, kind in sorted(found, key=lambda entry: entry[0])]


def branch_off(cycle: Cycle, kind: Kind) -> Cycle:
    """Branch switching: the orbit at a bifurcation, with the tangent of the new family."""
    if kind == "period-doubling":
        unknowns, tangent = (
            np.r_[v[:-1], v[:-1], 2 * v[-1]] for v in (cycle.unknowns, cycle.tangent)
        )
        cycle = Cycle(cycle.model, np.r_[cycle.phases, cycle.phases + 1] / 2, unknowns, tangent)
    return cycle.with_tangent(null_direction(cycle, cycle.tangent * cycle.weights**2))


def facing_north(start: Cycle) -> Cycle:
    """A family's start, with its tangent toward the mirror image whose largest |z| is at z > 0.

    Where the orbits reach as far above as below, it points to the one that rises at phase zero.
    """
    ahead = start.with_unknowns(start.unknowns + 1e-4 * start.tangent)
    z = ahead.path.states[:, 2]
    lean = z.max() + z.min()
    if abs(lean) <= 0.01 * np.ptp(z) and not start.nodes[:, 2].any():
        lean = phase_zero(ahead)[1][5]
    return start if lean >= 0 else start.with_tangent(-start.tangent)
