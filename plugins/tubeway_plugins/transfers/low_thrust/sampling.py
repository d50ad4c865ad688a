"""From a spiral's short arcs to legs that are sampled well for a cubic spline of the thrust."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from tubeway import Array, Leg, norm


@dataclass(frozen=True)
class SplineSettings:
    """How well a cubic spline through a leg's samples must follow its thrust."""

    spacing: float = 0.2
    """The angle between the samples that are kept, in radians of the path or of the thrust."""
    min_steps: int = 6
    """In a leg, however short."""
    max_error: float = 3e-5
    """In the magnitude of the thrust: a third of what `verify` allows."""
    min_jump: float = 1e-6
    """A smaller relative jump in the thrust between two arcs is rounding."""
    kink_reach: int = 4
    """The number of samples over which a kink disturbs a spline."""


SETTINGS = SplineSettings()


def merge_arcs(arcs: Sequence[Leg]) -> list[Leg]:
    """Join consecutive arcs into legs, which end at switches and at jumps or kinks in thrust."""
    legs = []
    for powered, group in groupby(arcs, lambda arc: arc.thrust is not None):
        run, edges = list(group), list[int]()
        if powered:
            poor = (
                np.convolve(
                    _poor_steps(_concatenate(run)), np.ones(2 * SETTINGS.kink_reach), "full"
                )[SETTINGS.kink_reach - 1 :]
                > 0
            )
            knots = np.cumsum([len(arc.t) - 1 for arc in run])
            edges = [
                k for k in range(1, len(run)) if poor[knots[k - 1]] or _jumps(*run[k - 1 : k + 1])
            ]
        legs += [
            _concatenate(run[a:b]) for a, b in zip([0, *edges], [*edges, len(run)], strict=True)
        ]
    return legs


def _concatenate(arcs: Sequence[Leg]) -> Leg:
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
    return bool(
        norm(after.thrust[0] - before.thrust[-1]) > SETTINGS.min_jump * norm(after.thrust[0])
    )


def _poor_steps(leg: Leg) -> Array:
    """The steps in which the spline of the thrust vector has the wrong magnitude."""
    if leg.thrust is None or len(leg.t) < 2:
        return np.zeros(max(len(leg.t) - 1, 1), bool)
    t = leg.t[:-1, None] + np.diff(leg.t)[:, None] * [0.25, 0.5, 0.75]
    share = norm(CubicSpline(leg.t, leg.thrust)(t)) / CubicSpline(leg.t, norm(leg.thrust))(t)
    return (np.abs(share - 1) > SETTINGS.max_error).any(axis=1)


def thin_samples(legs: Sequence[Leg], body: str) -> list[Leg]:
    """Legs with no more samples than their path about a body and their thrust need."""
    return [_thin_leg(leg, body) for leg in legs if len(leg.t) > 1]


def _thin_leg(leg: Leg, body: str) -> Leg:
    vectors = np.hsplit(leg.model.relative(body, leg.t, leg.states), 2)
    vectors += [] if leg.thrust is None else [leg.thrust]
    changes = np.max([norm(np.diff(v, axis=0)) / norm(v[1:]) for v in vectors], axis=0)
    marks = np.floor(
        np.append(0, np.cumsum(changes))
        / min(SETTINGS.spacing, changes.sum() / SETTINGS.min_steps + 1e-300)
    )
    rows = np.union1d(np.flatnonzero(np.diff(marks, prepend=-1)), [len(marks) - 1])
    while True:  # halve each rough step and its neighbours, as long as there are samples for that
        poor = np.convolve(_poor_steps(part_of(leg, rows)), np.ones(3))[1:-1] > 0
        more = np.union1d(rows, ((rows[1:] + rows[:-1]) // 2)[poor])
        if len(more) == len(rows):
            return part_of(leg, rows)
        rows = more


def part_of(leg: Leg, rows: slice | Array) -> Leg:
    """Some of a leg's samples."""
    return replace(leg, **{name: own[rows] for name, own in _columns(leg).items()})
