"""From a spiral's short arcs to legs whose samples a cubic spline of the thrust can go through."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from tubeway import Array, Leg, norm

SAMPLE = 0.2  # radians of the path or the thrust between the samples that are kept
ROUGH = 3e-5  # the error in the size of the thrust's spline: a third of what `verify` allows
JUMP = 1e-6  # of the thrust, between two arcs; any less is rounding
NEAR = 4  # samples, over which a kink disturbs a spline


def merged(arcs: Sequence[Leg]) -> list[Leg]:
    """Arcs in forward time as legs. One ends at a switch, and at a jump or sharp kink in thrust."""
    legs = []
    for powered, group in groupby(arcs, lambda arc: arc.thrust is not None):
        run, edges = list(group), list[int]()
        if powered:
            rough = np.convolve(_rough(_joined(run)), np.ones(2 * NEAR), "full")[NEAR - 1 :] > 0
            knots = np.cumsum([len(arc.t) - 1 for arc in run])
            edges = [
                k for k in range(1, len(run)) if rough[knots[k - 1]] or _jumps(*run[k - 1 : k + 1])
            ]
        legs += [_joined(run[a:b]) for a, b in zip([0, *edges], [*edges, len(run)], strict=True)]
    return legs


def _joined(arcs: Sequence[Leg]) -> Leg:
    first, *rest = arcs
    columns: dict[str, Any] = {
        name: np.concatenate([own, *(getattr(arc, name)[1:] for arc in rest)])
        for name, own in _columns(first).items()
    }
    return replace(first, **columns)


def _columns(leg: Leg) -> dict[str, Any]:
    columns = {name: getattr(leg, name) for name in ("t", "states", "mass_kg", "thrust")}
    return {name: own for name, own in columns.items() if own is not None}


def _jumps(before: Leg, after: Leg) -> bool:
    assert before.thrust is not None and after.thrust is not None
    return bool(norm(after.thrust[0] - before.thrust[-1]) > JUMP * norm(after.thrust[0]))


def _rough(leg: Leg) -> Array:
    """In which steps the spline of the thrust is longer or shorter than the thrust."""
    if leg.thrust is None or len(leg.t) < 2:
        return np.zeros(max(len(leg.t) - 1, 1), bool)
    t = leg.t[:-1, None] + np.diff(leg.t)[:, None] * [0.25, 0.5, 0.75]
    share = norm(CubicSpline(leg.t, leg.thrust)(t)) / CubicSpline(leg.t, norm(leg.thrust))(t)
    return (np.abs(share - 1) > ROUGH).any(axis=1)


def thinned(legs: Sequence[Leg], body: str) -> list[Leg]:
    """Legs with no more samples than their path about a body and their thrust need."""
    return [_thinned(leg, body) for leg in legs if len(leg.t) > 1]


def _thinned(leg: Leg, body: str) -> Leg:
    vectors = np.hsplit(leg.model.relative(body, leg.t, leg.states), 2)
    vectors += [] if leg.thrust is None else [leg.thrust]
    changes = np.max([norm(np.diff(v, axis=0)) / norm(v[1:]) for v in vectors], axis=0)
    marks = np.floor(np.append(0, np.cumsum(changes)) / min(SAMPLE, changes.sum() / 6 + 1e-300))
    rows = np.union1d(np.flatnonzero(np.diff(marks, prepend=-1)), [len(marks) - 1])
    while True:  # halve each rough step and its neighbours, as long as there are samples for that
        rough = np.convolve(_rough(part_of(leg, rows)), np.ones(3))[1:-1] > 0
        more = np.union1d(rows, ((rows[1:] + rows[:-1]) // 2)[rough])
        if len(more) == len(rows):
            return part_of(leg, rows)
        rows = more


def part_of(leg: Leg, rows: slice | Array) -> Leg:
    """Some of a leg's samples."""
    return replace(leg, **{name: own[rows] for name, own in _columns(leg).items()})
