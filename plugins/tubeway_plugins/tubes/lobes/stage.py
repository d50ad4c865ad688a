"""The `lobes` stage: how a resonance exchanges trajectories with its surroundings."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np
import shapely
from pydantic import Field

from tubeway import Array, Context, Figure, InputError, Orbit, Result, Stage, Table
from tubeway_plugins.keys import blamed
from tubeway_plugins.models.checks import (
    check_conservative,
    check_planar,
    check_same_model,
    check_same_system,
    same_dynamics,
)
from tubeway_plugins.tubes.curves import signed_area
from tubeway_plugins.tubes.lobes.delaunay import ApseSection
from tubeway_plugins.tubes.lobes.turnstiles import Resonance

MAX_RETURNS = 20_000_000  # of all samples together


class Lobes(Stage[Table]):
    """The resonance region of an unstable resonant orbit, its turnstiles, and the transport.

    The table has a row for each lobe: `side` (`lower` or `upper` in semi-major axis), `way`
    (`leaving` or `entering`) and `area`. Areas are in radians of the apse times angular momentum.
    """

    orbit: Orbit
    """An unstable resonant orbit."""
    target: Orbit | None = None
    """The unstable orbit of another resonance, at the same energy, to measure the transport to."""
    returns: int = Field(30, ge=1, le=10_000)
    """For how many returns to the section the transport is followed."""
    samples: int = Field(20_000, ge=100, le=10_000_000)
    """How many points of the leaving lobe are followed."""

    metrics: ClassVar = {
        "saddles": "The number of the orbit's points on the section.",
        "region_area": "The area of the resonance region, over all its cells.",
        "leaving_area": "The area that leaves the region at each return, through both sides.",
        "entering_area": "The area that enters it. It is the same, to the accuracy of the lobes.",
        "mean_returns": "`region_area` over `leaving_area`: the mean stay, but for islands.",
        "transported_fraction": "The share of the lobe facing `target` that enters it in time.",
        "quickest_returns": "The fewest returns in which a sample does so.",
    }
    tables: ClassVar = {
        "manifolds": "Their points: side, kind, angle_deg, angular_momentum and semi_major_axis.",
        "transport": "For each number of returns, the area that first enters `target` then.",
    }

    def check(self, context: Context) -> None:
        model = self.orbit.model
        check_conservative(
            model, "Lobes lie on a section of one energy, whose areas are kept", "orbit"
        )
        check_planar(model, "orbit")
        for key, orbit in ("orbit", self.orbit), ("target", self.target):
            if orbit and orbit.amplitudes[2] > 1e-9:
                raise InputError("Lobes belong to the planar problem. Give a planar orbit.", key)
        if not (model.is_cr3bp and self.model and self.model.is_cr3bp):
            check_same_model(self.model, model)
        check_same_system(context, self.orbit)
        if other := self.target:
            if other.system != self.orbit.system or abs(other.jacobi - self.orbit.jacobi) > 1e-9:
                raise InputError(
                    f"Give it the same system, and jacobi = {self.orbit.jacobi}.", "target"
                )
            if not same_dynamics(other.model, model):
                raise InputError("Give it the same model as `orbit`.", "target")
            if ApseSection.of(other).interior != ApseSection.of(self.orbit).interior:
                raise InputError("Give a resonance on the same side of the secondary.", "target")
            if abs(other.period - self.orbit.period) < 1e-6:
                raise InputError("It is the orbit's own resonance. Give another.", "target")
            if self.returns * self.samples > MAX_RETURNS:
                raise InputError(f"Keep returns × samples within {MAX_RETURNS:,}.", "samples")

    def run(self, context: Context) -> Result:
        with context.progress("Growing the manifolds"):
            own = Resonance.of(self.orbit)
            with blamed("target"):
                other = Resonance.of(self.target) if self.target else None
        sides = {"lower": own.lower, "upper": own.upper}
        rows = [
            (name, way, abs(signed_area(lobe)))
            for name, side in sides.items()
            for way in ("leaving", "entering")
            for lobe in getattr(side, way)
        ]
        side_of, way_of, area = map(np.array, zip(*rows, strict=True))
        table = Table({"side": side_of, "way": way_of, "area": area})
        metrics = {f"{way}_area": area[way_of == way].sum() for way in ("leaving", "entering")}
        region = len(own.saddles) * abs(signed_area(own.cell))
        metrics |= {"saddles": len(own.saddles), "region_area": region}
        metrics["mean_returns"] = region / metrics["leaving_area"]

        curves = [
            (name, kind, getattr(side, kind).points)
            for name, side in sides.items()
            for kind in ("unstable", "stable")
        ]
        names, kinds, points = zip(*curves, strict=True)
        (angle, momentum), counts = np.vstack(points).T, [len(p) for p in points]
        columns = {
            "side": np.repeat(names, counts),
            "kind": np.repeat(kinds, counts),
            "angle_deg": np.degrees(angle),
            "angular_momentum": momentum,
            "semi_major_axis": own.section.semi_major_axis(momentum),
        }
        tables = {"manifolds": Table(columns)}
        if other:
            tables["transport"] = transport = self._transport(context, own, other)
            metrics["transported_fraction"] = transport["fraction"].sum()
            if transport["fraction"].any():
                metrics["quickest_returns"] = transport["returns"][transport["fraction"] > 0][0]
        return Result(
            table, metrics, tables, lambda: _figures([own, *filter(None, [other])], tables)
        )

    def _transport(self, context: Context, own: Resonance, other: Resonance) -> Table:
        """Follow the lobe that leaves toward the other region into the one that enters it."""
        rising = other.saddles[:, 1].mean() > own.saddles[:, 1].mean()
        source = _union((own.upper if rising else own.lower).leaving)
        entering_lobes = _union((other.lower if rising else other.upper).entering)
        points = _sample_uniformly(source, self.samples, context.rng())
        duration = 3 * self.returns * self.orbit.period / len(own.saddles)
        starts = own.section.states(points)
        later = own.section.returns(starts, self.returns, duration, impacts=True)[1]
        path = np.concatenate([points[:, None], own.section.points(later)], axis=1)
        turns = 2 * np.pi * np.arange(-3, 4)  # a lobe's angle is not wrapped
        entered = np.any(
            [shapely.contains_xy(entering_lobes, path[..., 0] + k, path[..., 1]) for k in turns],
            axis=0,
        )
        first = np.bincount(entered.argmax(axis=1)[entered.any(axis=1)], minlength=self.returns + 1)
        fraction = first / len(points)
        return Table(
            {"returns": np.arange(len(first)), "fraction": fraction, "area": fraction * source.area}
        )


def _union(lobes: list[Array]) -> shapely.Geometry:
    shape = shapely.union_all([shapely.Polygon(lobe).buffer(0) for lobe in lobes])
    shapely.prepare(shape)
    return shape


def _sample_uniformly(shape: shapely.Geometry, count: int, rng: np.random.Generator) -> Array:
    """Points spread evenly over a shape, however thin, by way of its triangles."""
    triangles = shapely.get_parts(shapely.constrained_delaunay_triangles(shape))
    areas = shapely.area(triangles)
    corners = shapely.get_coordinates(triangles).reshape(-1, 4, 2)[:, :3]
    picked = corners[rng.choice(len(areas), count, p=areas / areas.sum())]
    return np.einsum("nk,nkd->nd", rng.dirichlet(np.ones(3), count), picked)


def _figures(resonances: list[Resonance], tables: dict[str, Table]) -> Iterator[Figure]:
    figure = Figure(
        "Resonance regions and their turnstiles", "angle of the apse (deg)", "semi-major axis"
    )
    for resonance in resonances:

        def shown(points: Array, resonance: Resonance = resonance) -> Array:
            return np.c_[np.degrees(points[:, 0]), resonance.section.semi_major_axis(points[:, 1])]

        figure.region(shown(resonance.cell), "resonance region", "pale")
        for side in resonance.lower, resonance.upper:
            for way, color in ("leaving", "#e9a23b"), ("entering", "path"):
                for lobe in getattr(side, way):
                    figure.region(shown(lobe), way, color)
            figure.line(shown(side.unstable.points), "unstable manifold", "unstable", width=1)
            figure.line(shown(side.stable.points), "stable manifold", "stable", width=1)
        figure.points(shown(resonance.saddles), "saddles", "ink", size=7)
    yield figure
    if "transport" in tables:
        table = tables["transport"]
        figure = Figure(
            "Transport to the next resonance", "returns", "share of the lobe that has entered"
        )
        yield figure.line(np.c_[table["returns"], np.cumsum(table["fraction"])], steps=True)
