"""The tube of a whole three-sphere of bound orbits, and the pictures of its cuts."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tubeway import (
    Array,
    Context,
    Event,
    Figure,
    Result,
    Table,
    Tube,
    norm,
    propagate,
    standard_figures,
)
from tubeway_plugins.phase_space.series.reduction import hopf, sphere_angles
from tubeway_plugins.results import COMPONENTS
from tubeway_plugins.tubes.spatial.cuts import (
    VERTICAL,
    Cut,
    SpatialManifold,
    sliceable,
)

BATCH = 20_000  # arcs flown at once, which bounds the memory


def spatial_tube(context: Context, last: Cut, count: int, at: Array | None) -> Result:
    """Fly arcs from all over the sphere, and keep their crossings up to the `last` cut.

    With `at`, the cuts are sliced at that z and ż.
    """
    manifold, angles = last.manifold, sphere_angles(count)
    assert isinstance(manifold, SpatialManifold)
    with context.progress("Flying the tube", count) as advance:
        batches = []
        for first in range(0, count, BATCH):
            batches.append(_fly_batch(last, hopf(angles[first : first + BATCH]), first))
            advance(len(batches[-1][0]))
    starts, durations, closest, crashed, cut, arc, times, states = map(
        np.concatenate, zip(*batches, strict=True)
    )
    tube = Tube(
        model=manifold.model,
        source=manifold.source,
        kind=manifold.kind,
        realm=manifold.realm,
        offset=manifold.offset,
        duration=last.duration,
        phases=angles[:, 1] / manifold.source.neck.rates[1],
        starts=starts,
        durations=durations,
        closest_km=float(closest.min()) * manifold.model.length_km,
    )
    tables = {"cuts": _table({"cut": cut, "phase": tube.phases[arc], "time": times}, states)}
    cuts = [replace(last, number=number) for number in np.unique(cut).tolist()]
    if at is not None:
        tables["slice"] = _slices(cuts, at)

    def figures() -> Iterator[Figure]:
        few = {name: getattr(tube, name)[:2000] for name in ("phases", "starts", "durations")}
        yield from standard_figures(replace(tube, **few))
        for each in cuts[:3]:
            yield from _cut_figures(each, states[cut == each.number], at)

    return Result(tube, {"impacts": crashed.sum(), "cut_points": len(cut)}, tables, figures)


def _fly_batch(last: Cut, places: Array, first: int) -> tuple[Array, ...]:
    """A batch of arcs, numbered from `first`, as arrays that concatenate.

    They are the starts, the durations, the least distance from the secondary and the impacts, and
    then each crossing's number, arc, time and state.
    """
    model, system = last.manifold.model, last.manifold.system
    starts, end = last.manifold.seeds(places), last.manifold.sense * last.duration
    events = [last.section.event(model), Event.periapsis(system.secondary.name)]
    arcs = propagate(model, starts, 0.0, end, events=events, impacts=True)
    hits, passes = arcs.hits[:2]
    ends = np.concatenate([starts, arcs.states, passes.states])[:, :3]
    closest = np.nanmin(norm(ends - [1 - system.mu, 0, 0]), keepdims=True)
    kept = hits.number <= last.number
    crossings = (part[kept] for part in (hits.number, first + hits.arc, hits.t, hits.states))
    return starts, arcs.t, closest, arcs.crashed(), *crossings


def _table(columns: dict[str, Array], states: Array) -> Table:
    return Table(columns | dict(zip(COMPONENTS, states.T, strict=True)))


def _slices(cuts: list[Cut], at: Array) -> Table:
    rows = [np.empty((0, 9))]
    for cut in cuts:
        for curve, loop in enumerate(cut.slice(at), 1):
            numbers = np.tile([cut.number, curve], (len(loop), 1))
            rows.append(np.column_stack([numbers, *cut.at(loop)]))
    every = np.concatenate(rows)
    number, curve = every[:, :2].T.astype(int)
    return _table({"cut": number, "curve": curve, "time": every[:, 2]}, every[:, 3:])


def _cut_figures(cut: Cut, states: Array, at: Array | None) -> Iterator[Figure]:
    """The two projections of a cut, and its slices: the given one, or some at ż = 0."""
    planar = list(cut.section.coordinates)
    for shown, shading in (planar, 2), (VERTICAL, planar[0]):
        across, along = (COMPONENTS[k] for k in shown)
        figure = Figure(f"Cut {cut.number}, projected on ({across}, {along})", across, along)
        yield figure.points(
            states[:, shown], "", states[:, shading], label=COMPONENTS[shading], size=2
        )
    if sliceable(cut.section) and (at is not None or cut.number == 1):
        figure = Figure(f"Cut {cut.number}, in slices", *(COMPONENTS[k] for k in planar))
        heights = np.abs(states[:, 2]).max() * np.array([0.3, 0.5, 0.7, 0.9])
        for own in np.column_stack([heights, 0 * heights]) if at is None else [at]:
            if not (region := cut.region(own)).is_empty:
                figure.region(region, f"z = {own[0]:.3g}, vz = {own[1]:.3g}", opacity=0.2)
        yield figure
