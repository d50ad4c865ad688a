"""The `tube-network` stage: the tubes of several moons together, and what it costs to change."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from pydantic import Field

from tubeway import (
    Context,
    Figure,
    InputError,
    Result,
    SolverError,
    Stage,
    Table,
    Trajectory,
    Tube,
    fly,
    norm,
)
from tubeway_plugins.phase_space.conics import baselines
from tubeway_plugins.tubes.joins.bundles import on_tube
from tubeway_plugins.tubes.joins.join import Meeting, check_models, shared_body


class TubeNetwork(Stage[Table]):
    """The cheapest join from each unstable tube to each stable one that faces it from another moon.

    The table has `origin`, `target`, `dv_m_s`, `days` and `hohmann_m_s`. A pair of tubes that do
    not meet has NaN in the last three.
    """

    tubes: list[Tube] = Field(min_length=2, max_length=64)
    """Interior and exterior tubes of the moons of one planet."""

    metrics: ClassVar = {"joins": "The number of pairs of tubes that meet."}

    def check(self, context: Context) -> None:
        check_models(self.model, self.tubes, "tubes")
        if len({tube.system.primary.name for tube in self.tubes}) > 1:
            raise InputError("The tubes must belong to the moons of one planet.", "tubes")
        if not self._facing_pairs():
            raise InputError(
                "No unstable tube faces a stable one. Give an interior tube of one moon, and an "
                "exterior tube of the other kind of the next moon inward.",
                "tubes",
            )
        for origin, target in self._facing_pairs():
            shared_body(origin.system, target.system, "tubes")

    def _facing_pairs(self) -> list[tuple[Tube, Tube]]:
        """The unstable and stable tubes that share the space between two neighbouring moons."""
        radii = sorted({tube.system.length_km for tube in self.tubes})

        def gap(tube: Tube) -> int:
            return radii.index(tube.system.length_km) + (tube.realm == "exterior")

        return [
            (a, b)
            for a in self.tubes
            for b in self.tubes
            if (a.kind, b.kind) == ("unstable", "stable")
            and {a.realm, b.realm} == {"interior", "exterior"}
            and gap(a) == gap(b)
        ]

    def run(self, context: Context) -> Result:
        pairs, rows = self._facing_pairs(), []
        with context.progress("Joining tubes", len(pairs)) as advance:
            for origin, target in pairs:
                meeting = Meeting(on_tube(origin), on_tube(target))
                try:
                    join = Trajectory(meeting.legs(*meeting.cheapest()))
                    rows.append((join.dv_m_s, join.days, baselines(join)["hohmann_m_s"]))
                except SolverError:
                    rows.append((np.nan, np.nan, np.nan))
                advance()
        names = np.array([[tube.system.secondary.name for tube in pair] for pair in pairs])
        columns = dict(zip(("dv_m_s", "days", "hohmann_m_s"), np.transpose(rows), strict=True))
        table = Table({"origin": names[:, 0], "target": names[:, 1], **columns})
        return Result(table, {"joins": np.isfinite(table["days"]).sum()}, figures=self._figures)

    def _figures(self) -> Iterator[Figure]:
        planet = self.tubes[0].system.primary
        space = Figure(
            "The tubes, each in its moon's rotating frame", "x (km)", "y (km)", equal=True
        )
        speeds = Figure(
            "Where the tubes meet", f"distance from {planet.name.title()} (km)", "speed (km/s)"
        )
        moons = {tube.system.secondary.name: tube.system.length_km for tube in self.tubes}
        for kind in ("unstable", "stable"):
            paths, curves = [], []
            for tube in (tube for tube in self.tubes if tube.kind == kind):
                every = slice(None, None, 1 + len(tube.starts) // 24)
                for leg in fly(
                    tube.model, tube.starts[every], 0.0, tube.durations[every], density=4
                ):
                    relative, gap = (
                        tube.model.relative(planet.name, leg.t, leg.states),
                        [[np.nan] * 2],
                    )
                    paths += [(leg.states[:, :2] + [tube.system.mu, 0]) * tube.model.length_km, gap]
                    curves += [np.c_[norm(relative[:, :3]), norm(relative[:, 3:])], gap]
            space.line(np.vstack(paths), f"{kind} tubes", kind, width=0.6)
            speeds.line(np.vstack(curves), f"{kind} tubes", kind, width=0.6)
        places = np.outer([0, *moons.values()], [1, 0])
        names = [name.title() for name in (planet.name, *moons)]
        below = places - np.outer(1 + np.arange(len(places)) % 2, [0, 0.07 * places.max()])
        yield space.points(places, "", "ink", size=7).labels(below, names)
        yield speeds
