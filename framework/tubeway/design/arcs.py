"""The arcs that fly from one side of a hop, each made from a row of genes between 0 and 1.

An arc leaves its end with or without a burn, and may have one more: at a periapsis, or on the way
along a tube. What it records are its apses, and where it crosses the hop's sections.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from math import inf

import numpy as np

from tubeway.design.ends import EndSamples, hill
from tubeway.design.hops import Hop
from tubeway.design.rows import Rows, ranks
from tubeway.design.terminus_end import AtTerminus
from tubeway.numerics.events import Event
from tubeway.numerics.flow import _run
from tubeway.numerics.integrator import Arcs
from tubeway.space.arrays import Array, norm, unit
from tubeway.space.leg import Leg

SECTION = -1  # the `body` of a point that is no apse
GOLDEN = 0.618  # its multiples are spread evenly between 0 and 1, however many are taken


class Gene(IntEnum):
    """The columns of a row of genes. The five from `PLACE` on are those of `End.sample`."""

    END = 0
    """Which of the side's ends."""
    TIME = 1
    PLACE = 2
    BURN = 3
    """The size of the burn at the end, followed by two angles."""
    PERIAPSIS = 7
    """At which periapsis of which body the arc has a burn, if any."""
    LATER_BURN = 8
    """That burn's size or, along a tube, the time of a burn on the way."""


GENES = max(Gene) + 1


@dataclass(frozen=True)
class ArcSettings:
    """How arcs are flown, and how many of them have which burns."""

    tolerance: float = 1e-7
    """An arc is only a guess, and is flown again in the same way when it is used."""
    overtime: float = 0.15
    """The share of the time limit by which an arc flies on, since screening can shorten it."""
    least_steps: int = 500
    """An arc may take so many steps, or `steps_per_unit`. With more it is stuck at a body."""
    steps_per_unit: int = 15
    """For each unit of the system's time."""
    unpowered: float = 0.9
    """The share of random arcs with no burn at a periapsis, since few pass low enough for one."""
    periapses: int = 8
    """The last periapsis of a body at which there may be one."""
    low_pass: float = 0.2
    """Of a Hill radius, and of the distance between the ends. A burn higher up gains little."""
    repeated: float = 0.4
    """Up to this share of the arcs is flown again, with a burn at such a pass."""
    burn_sizes: int = 8
    """The most that are then tried at one pass."""
    ballistic: float = 0.4
    """The share of the arcs along a tube that have no burn on the way."""
    tube_burn: float = 0.7
    """The range of that burn's gene, which makes it at most a quarter of a burn at an end."""


SETTINGS = ArcSettings()


@dataclass(frozen=True)
class Points(Rows):
    """Apses and crossings of sections, by arc and then in the order flown."""

    arc: Array
    t: Array
    states: Array
    body: Array
    """The index among `Hop.bodies` of the body whose apse it is, or `SECTION`."""
    is_periapsis: Array


@dataclass(frozen=True)
class ArcSet:
    """Arcs from one side of a hop."""

    genes: Array
    t: Array
    """When each leaves its end."""
    samples: EndSamples
    burn_t: Array
    """The time of each arc's later burn, or NaN."""
    burn_m_s: Array
    points: Points
    legs: list[list[Leg]]
    """If they were asked for, each arc's coasts in the order flown."""

    def joined(self, other: "ArcSet") -> "ArcSet":
        """These arcs, then the other's, with no legs."""
        later = replace(other.points, arc=other.points.arc + len(self.t))
        keys = "genes", "t", "burn_t", "burn_m_s"
        arrays = {key: np.concatenate([getattr(self, key), getattr(other, key)]) for key in keys}
        samples = EndSamples.joined(self.samples, other.samples)
        return ArcSet(samples=samples, points=Points.joined(self.points, later), legs=[], **arrays)


def end_indices(hop: Hop, sense: int, genes: Array) -> Array:
    """Which of a side's ends each row of genes is on."""
    return (genes[:, Gene.END] * len(hop.side(sense))).astype(int)


def fly_arcs(hop: Hop, sense: int, genes: Array, density: int = 0) -> ArcSet:
    """The arcs for rows of `GENES` numbers. With a `density` of samples their legs are kept too."""
    return _Flight(hop, sense, genes, density).arcs()


def fly_with_flyby_burns(hop: Hop, sense: int, genes: Array) -> ArcSet:
    """The arcs of some genes, and again with burns of several sizes those that pass low."""
    arcs, rows = fly_arcs(hop, sense, genes), []
    aimed_at = [end.center for end in hop.side(-sense)] * (len(hop.senses) == 1)
    for index, name in enumerate(hop.bodies):
        passes = arcs.points[(arcs.points.body == index) & arcs.points.is_periapsis]
        earlier = ranks(passes.arc)
        distance = norm(hop.model.relative(name, passes.t, passes.states)[:, :3])
        realm_km = min(float(hill(hop.model, name, inf)[0]), hop.hints.distance_km)
        low = (distance < SETTINGS.low_pass * realm_km) & (
            distance > hop.floors_km.get(name, 0) / 2
        )
        low &= (earlier < SETTINGS.periapses) & (name not in aimed_at)
        low &= genes[passes.arc, Gene.PERIAPSIS] < SETTINGS.unpowered
        rows.append(genes[passes.arc[low]])
        slots = (index + (earlier[low] + 0.5) / SETTINGS.periapses) / len(hop.bodies)
        rows[-1][:, Gene.PERIAPSIS] = SETTINGS.unpowered + (1 - SETTINGS.unpowered) * slots
    again = np.vstack(rows)
    count = min(int(SETTINGS.repeated * len(genes)), SETTINGS.burn_sizes * len(again))
    if not (count and hop.burns):
        return arcs
    again = again[np.linspace(0, len(again), count, endpoint=False).astype(int)]
    again[:, Gene.LATER_BURN] = (again[:, Gene.LATER_BURN] + GOLDEN * np.arange(count)) % 1
    return arcs.joined(fly_arcs(hop, sense, again))


class _Flight:
    """The flight of some arcs, first to their later burns and then to the time limit."""

    def __init__(self, hop: Hop, sense: int, genes: Array, density: int) -> None:
        self.hop, self.sense, self.genes, self.density = hop, sense, genes, density
        self.t = np.interp(genes[:, Gene.TIME], [0, 1], hop.times(sense))
        self.samples, self.until = self._samples(), self._limits()
        self.burn_t, self.burn_m_s = np.full(len(genes), np.nan), np.zeros(len(genes))
        self.points: list[Points] = []
        self.legs: list[list[Leg]] = [[] for _ in range(len(genes) if density else 0)]

    def arcs(self) -> ArcSet:
        hop, genes, samples = self.hop, self.genes, self.samples
        share = (genes[:, Gene.PERIAPSIS] - SETTINGS.unpowered) / (1 - SETTINGS.unpowered)
        slots = np.floor(share * len(hop.bodies) * SETTINGS.periapses).astype(int)
        powered = (slots >= 0) & (hop.burns > 0)
        # An arc that leaves along a tube has the genes of its end's burn to spare for one later on.
        on_way = ~powered & (samples.dv_m_s == 0) & (genes[:, Gene.BURN] > SETTINGS.ballistic)
        on_way &= hop.burns > 0 and not isinstance(hop.side(self.sense)[0], AtTerminus)
        plain = np.flatnonzero(~powered & ~on_way)
        going = [(plain, self.t[plain], samples.transfer_states[plain])]
        if on_way.any():
            going.append(self._burn_on_way(np.flatnonzero(on_way)))
        for slot in np.unique(slots[powered]).tolist():
            rows = np.flatnonzero(powered & (slots == slot))
            going.append(self._burn_at_periapsis(rows, *divmod(slot, SETTINGS.periapses)))
        rows, t, states = map(np.concatenate, zip(*going, strict=True))
        self._fly(rows, t, states, self.until[rows], hop.events)
        points = Points.joined(*self.points)
        points = points[np.lexsort((self.sense * points.t, points.arc))]
        return ArcSet(genes, self.t, samples, self.burn_t, self.burn_m_s, points, self.legs)

    def _samples(self) -> EndSamples:
        indices = end_indices(self.hop, self.sense, self.genes)
        hints = self.hop.hints._replace(sense=self.sense)
        parts = [
            end.sample(self.t[own], self.genes[own, Gene.PLACE : Gene.PERIAPSIS], hints)
            for index, end in enumerate(self.hop.side(self.sense))
            if (own := indices == index).any()
        ]
        samples = EndSamples.joined(*parts)[np.argsort(np.argsort(indices, kind="stable"))]
        if hints.planar:
            samples.states[:, 2::3] = samples.transfer_states[:, 2::3] = 0.0
        return samples

    def _limits(self) -> Array:
        """The time to which each arc flies."""
        hop, sense = self.hop, self.sense
        overtime = SETTINGS.overtime * hop.duration[1]
        until = self.t + sense * (hop.duration[1] + overtime)
        if hop.cycle < inf:
            return until
        last = hop.arrival[1] + overtime if sense > 0 else hop.departure[0] - overtime
        return (sense * np.minimum(sense * until, sense * last)).clip(*hop.model.span)

    def _burn_on_way(self, rows: Array) -> tuple[Array, Array, Array]:
        """Those of some arcs that get as far as their burn, its time, and the state after it."""
        hop, t = self.hop, self.t[rows]
        until = t + self.genes[rows, Gene.LATER_BURN] * (self.until[rows] - t)
        flown = self._fly(rows, t, self.samples.transfer_states[rows], until, hop.events)
        rows, t, states = (own[flown.arrived] for own in (rows, flown.t, flown.states))
        genes = self.genes[rows, Gene.BURN : Gene.BURN + 3]
        genes[:, 0] = np.interp(genes[:, 0], [SETTINGS.ballistic, 1], [0, SETTINGS.tube_burn])
        after = hop.side(self.sense)[0]._with_burns(t, states, genes, hop.hints, t)
        self.burn_t[rows], self.burn_m_s[rows] = t, after.dv_m_s
        return rows, t, after.transfer_states

    def _burn_at_periapsis(
        self, rows: Array, body: int, earlier: int
    ) -> tuple[Array, Array, Array]:
        """The same for a tangential burn at a body, after so many earlier periapses."""
        model, name, events = self.hop.model, self.hop.bodies[body], list(self.hop.events)
        events[2 * body] = replace(events[2 * body], stop=earlier + 1)
        states = self.samples.transfer_states[rows]
        flown = self._fly(rows, self.t[rows], states, self.until[rows], events)
        rows, t, states = (own[flown.ended == 2 * body] for own in (rows, flown.t, flown.states))
        seen, gene = model.relative(name, t, states), 2 * self.genes[rows, Gene.LATER_BURN] - 1
        most_km_s = 3 * hill(model, name, norm(seen[:, :3]))[1] + self.hop.hints.speed_km_s
        burn_km_s = most_km_s * gene * np.abs(gene)  # most are small
        seen[:, 3:] += burn_km_s[:, None] * unit(seen[:, 3:])
        self.burn_t[rows], self.burn_m_s[rows] = t, 1e3 * np.abs(burn_km_s)
        return rows, t, model.absolute(name, t, seen)

    def _fly(self, rows: Array, t: Array, states: Array, until: Array, events: list[Event]) -> Arcs:
        """Fly some of the arcs for a while, and keep their points and their coasts."""
        hop, model = self.hop, self.hop.model
        units = hop.duration[1] * model.time_s / model.system.time_s if model.system else 0.0
        flight, arcs = _run(
            *(model, states, t, until, events, False),
            stm=False,
            tolerance=SETTINGS.tolerance,
            max_steps=int(max(SETTINGS.least_steps, SETTINGS.steps_per_unit * units)),
            density=self.density,
        )
        for index, hits in enumerate(arcs.hits):
            body = index // 2 if index < 2 * len(hop.bodies) else SECTION
            kinds = np.full(len(hits.t), body), np.full(len(hits.t), body >= 0 and index % 2 == 0)
            self.points.append(Points(rows[hits.arc], hits.t, hits.states, *kinds))
        if len(hop.senses) == 2:  # a short hop may cross no section
            kinds = np.full(len(t), SECTION), np.zeros(len(t), bool)
            self.points.append(Points(rows, t, states, *kinds))
        if self.density and len(rows):
            for row, path in zip(rows, flight._paths(), strict=True):
                self.legs[row].append(Leg(model, *path))
        return arcs
