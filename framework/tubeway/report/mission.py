"""The summary of a trajectory: its Δv, its dates, its model and its events.

The report's first screen and the terminal's summary both show a `Mission`.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from tubeway.errors import TubewayError
from tubeway.report import timeline
from tubeway.report.digits import format_value, format_with_unit
from tubeway.report.display_units import units_of
from tubeway.report.encounters import RelativeMotion
from tubeway.report.timeline import TimelineEvent
from tubeway.report.viewpoint import drawable
from tubeway.space.arrays import Array, norm
from tubeway.space.epochs import Epoch
from tubeway.space.leg import Leg
from tubeway.space.orbit import Orbit
from tubeway.space.terminus import Terminus
from tubeway.space.trajectory import Trajectory
from tubeway.space.units import DAY_S

MAX_SHADOW_SAMPLES = 300_000  # whose eclipses take a few seconds: more is left to `visibility`
STAGE_FACTS = {"c3_km2_s2": "Launch C3", "fuel_kg": "Propellant"}


class Mission:
    """A stage's trajectory, or one period of its orbit, with the stage's `name` and `metrics`."""

    def __init__(self, name: str, value: Trajectory | Orbit, metrics: Mapping[str, Any]) -> None:
        self.name, self.metrics = name, metrics
        self.orbit = value if isinstance(value, Orbit) else None
        self.trajectory = Trajectory((value.path,)) if isinstance(value, Orbit) else value
        self.units = units_of(self.trajectory.system)
        self.duration_s = self.trajectory.days * DAY_S
        first = self.trajectory.legs[0]
        self.epoch = first.model.date(float(first.t[0]))

    @cached_property
    def relative(self) -> RelativeMotion:
        """The trajectory as seen from its bodies, in as many samples as can be drawn."""
        return RelativeMotion(replace(self.trajectory, legs=tuple(drawable(self.trajectory.legs))))

    @cached_property
    def seconds(self) -> Array:
        """The times of those samples since the start, which never run back where legs meet."""
        seconds = np.concatenate([leg.seconds for leg in self.relative.trajectory.legs])
        return np.maximum.accumulate(seconds - seconds[0])

    @cached_property
    def gaps(self) -> Array:
        """The samples that follow a stretch of time with no path, as a file may have."""
        starts = np.cumsum([len(leg.t) for leg in self.relative.trajectory.legs])[:-1]
        return starts[
            np.diff(self.seconds)[starts - 1]
            > timeline.SETTINGS.max_gap_s / DAY_S * self.units.time_s
        ]

    @property
    def headline(self) -> tuple[str, str]:
        """The label and the text of its main figure: the period of an orbit, or the total Δv."""
        if self.orbit:
            return "Period", self.units.format_time(self.duration_s)
        if 0 < self.trajectory.dv_m_s < timeline.SETTINGS.min_burn_m_s:
            return "Total Δv", f"< {self.units.format_speed(timeline.SETTINGS.min_burn_m_s)}"
        return "Total Δv", self.units.format_speed(self.trajectory.dv_m_s)

    @cached_property
    def facts(self) -> dict[str, str]:
        """The other main figures as text, by label."""
        path, units = self.trajectory, self.units
        thrust = sum(arc.weight for arc in timeline.thrust_arcs(path))
        costs = {
            "Departure": path.start_m_s,
            "Midcourse": sum(burn.dv_m_s for burn in path.burns if burn.kind == "midcourse"),
            "Thrust": thrust,
            "Insertion": path.end_m_s,
        }
        facts = {
            k: units.format_speed(dv)
            for k, dv in costs.items()
            if dv >= timeline.SETTINGS.min_burn_m_s
        }
        if not self.orbit:
            facts["Flight time"] = units.format_time(self.duration_s)
        elif self.orbit.model.has_jacobi:
            facts["Jacobi constant"] = format_value(self.orbit.jacobi, "jacobi")
        if self.epoch:
            facts |= {"Start": self.date(0.0), "End": self.date(self.duration_s)}
        for label, place, index in ("From", path.start, 0), ("To", path.end, -1):
            if place and units.length:
                facts[label] = _terminus(place, path.legs[index], index)
        for name, label in STAGE_FACTS.items():
            if isinstance(self.metrics.get(name), float):
                facts[label] = format_with_unit(self.metrics[name], name)
        return facts | {"Model": _models(path)}

    @cached_property
    def events(self) -> list[TimelineEvent]:
        """The burns, thrust arcs, flybys and eclipses, in order."""
        path = self.trajectory
        found = [*timeline.burns(path), *timeline.thrust_arcs(path), *self._shadows[0]]
        found += timeline.flybys(self.relative, self.seconds, self.gaps)
        return sorted(found, key=lambda event: event.start_s)

    @property
    def event_summary(self) -> str:
        """How many events there are of each kind, and why any eclipses are unknown."""
        counts = Counter(event.kind for event in self.events)
        kinds: list[timeline.Kind] = ["burn", "thrust arc", "flyby"]
        parts = [f"{n:,} {kind}{'s' * (n > 1)}" for kind in kinds if (n := counts[kind])]
        found, unknown = self._shadows
        if len(found) > 1:
            longest = max(found, key=lambda eclipse: eclipse.weight)
            parts.append(f"{len(found):,} eclipses, the longest {longest.size}")
        elif not unknown:
            parts.append("1 eclipse" if found else "no eclipse")
        words = ", ".join(parts or ["no burn"])
        return f"{words[0].upper()}{words[1:]}. {unknown}".rstrip()

    def highlights(self, most: int) -> list[TimelineEvent]:
        """Up to `most` events, in order of time, chosen as the greatest of each kind in turn."""
        seen: Counter[str] = Counter()
        ranked = []
        for event in sorted(self.events, key=lambda event: -event.weight):
            seen[event.kind] += 1
            ranked.append((seen[event.kind], event))
        chosen = {event for _, event in sorted(ranked)[:most]}
        return [event for event in self.events if event in chosen]

    def date(self, seconds: float) -> str:
        """The date so long after the start, to the nearest minute, or nothing if it has none."""
        if not self.epoch:
            return ""
        civil = Epoch(self.epoch.seconds + seconds + 30)._civil()
        return f"{civil[:10]} {civil[11:16]} {civil[-3:]}"

    def elapsed(self, seconds: float) -> str:
        """A time since the start, in days or in a bare system's unit."""
        return f"{seconds / self.units.time_s:,.2f}"

    @cached_property
    def _shadows(self) -> tuple[list[TimelineEvent], str]:
        """The eclipses, or else the reason why they are not known."""
        legs = self.trajectory.legs
        if not all("sun" in leg.model.masses for leg in legs):
            return [], "Eclipses need a model with the Sun."
        if sum(len(leg.t) for leg in legs) > MAX_SHADOW_SAMPLES:
            return [], "For the eclipses of so long a path, add a visibility stage."
        try:
            return list(timeline.eclipses(self.trajectory)), ""
        except TubewayError as error:
            return [], f"Its eclipses are unknown. {error}"


def _terminus(place: Terminus, leg: Leg, row: int) -> str:
    """The text for a terminus, with the altitude that the trajectory has there."""
    seen = leg.model.relative(place.body, leg.t[row], leg.states[row])
    altitude = round(float(norm(seen[:3])) - leg.model.body(place.body).radius_km, 3)
    orbit = "" if not place.orbit else " circular" if place.orbit == "circular" else " periapsis"
    return f"{place.body.title()}, {format_with_unit(altitude, 'km')}{orbit or ' altitude'}"


def _models(trajectory: Trajectory) -> str:
    """Each model's name, its bodies and its further forces, in the order in which they are used."""
    names = []
    for model, imported in {id(g.model): (g.model, g.imported) for g in trajectory.legs}.values():
        keys = model.model_dump(mode="json", exclude_none=True)
        forces = [key.replace("j2", "J2") for key in ("j2", "solar_pressure") if keys.get(key)]
        forces += [force.get("use", "a force") for force in keys.get("forces") or ()]
        name = f"{model.use}: {', '.join(map(str.title, model.masses))}"
        name += f", with {', '.join(dict.fromkeys(forces))}" * bool(forces)
        names.append("read from a file" if imported else name)
    return "; then ".join(dict.fromkeys(names))
