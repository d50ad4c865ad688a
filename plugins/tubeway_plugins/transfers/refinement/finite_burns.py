"""What is particular to `refine` under thrust: its time limit, and each burn's gravity loss."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from tubeway import DAY_S, Engine, Model, Node, Table, Trajectory, norm
from tubeway_plugins.results import columns_of, table_in
from tubeway_plugins.transfers.powered import arcs_of, days_into

METRICS = {"gravity_loss_m_s": "The Δv of the finite burns over that of the impulses they replace."}
TABLES = {"finite_burns": "Each impulse that an engine replaces, its arcs, and its gravity loss."}


def longest_flight(
    model: Model, engine: Engine, nodes: Sequence[Node], impulses_m_s: float
) -> float:
    """The default time limit: the guess's flight time, plus any extra time that the engine needs.

    More time nearly always saves fuel, so without a limit the optimiser would leave the design.
    """
    arcs = [
        (a.thrust, (b.t - a.t) * model.time_s) for a, b in pairwise(nodes) if a.thrust is not None
    ]
    dv_m_s = impulses_m_s + sum(norm(thrust) * seconds for thrust, seconds in arcs)
    needed_s = float(engine.fuel_kg(dv_m_s)) * engine.exhaust_m_s / engine.thrust_n
    return nodes[-1].t - nodes[0].t + max(needed_s - sum(s for _, s in arcs), 0.0) / model.time_s


def tables_of(impulsive: Trajectory, finite: Trajectory) -> dict[str, Table]:
    """The table `finite_burns`, if there are impulses. An arc belongs to the impulse nearest it.

    Impulses that are closer together than their arc is long share a row.
    """
    left = {burn.kind for burn in finite.burns} - {"midcourse"}  # those that do not count
    burns, arcs = [burn for burn in impulsive.burns if burn.kind not in left], arcs_of(finite)
    if not burns:
        return {}
    groups = [burns[:1]]
    for before, burn in pairwise(burns):
        nearest = min(arcs, key=lambda arc: abs(_middle(impulsive, arc) - burn.days), default=None)
        if nearest and burn.days - before.days < nearest.days:
            groups[-1].append(burn)
        else:
            groups.append([burn])
    days = np.array([group[0].days for group in groups])
    owners, rows = [np.abs(days - _middle(impulsive, arc)).argmin() for arc in arcs], []
    for index, group in enumerate(groups):
        own = [arc for arc, owner in zip(arcs, owners, strict=True) if owner == index]
        impulse_m_s = sum(burn.dv_m_s for burn in group)
        dv_m_s = sum((arc.midcourse_m_s for arc in own), 0.0)
        rows.append(
            {
                "kind": max(group, key=lambda burn: burn.dv_m_s).kind,
                "days": group[0].days,
                "impulse_m_s": impulse_m_s,
                "finite_m_s": dv_m_s,
                "gravity_loss_m_s": dv_m_s - impulse_m_s,
                "arcs": len(own),
                "thrust_minutes": sum(arc.days for arc in own) * DAY_S / 60,
                "fuel_kg": sum(arc.fuel_kg or 0.0 for arc in own),
            }
        )
    return {"finite_burns": table_in(None, columns_of(rows))}


def _middle(path: Trajectory, arc: Trajectory) -> float:
    """The middle of an arc, in days from a path's start."""
    return float(days_into(path, arc.legs[0].seconds[0])) + arc.days / 2
