"""The end of a mission: from an orbit to an impact. The design layer does all the searching."""

from math import hypot, pi

from pydantic import Field

import tubeway
from tubeway import Angle, AtTerminus, InputError, Length, OnOrbit, Route, Terminus, Trajectory


class Disposal(tubeway.Stage[Trajectory]):
    """The cheapest way from an orbit to the surface of its system's secondary, in any model."""

    orbit: tubeway.Orbit
    """The orbit to leave. In another model than its own, the spacecraft is on its counterpart."""
    flight_path_angle: Angle
    """The angle of the impact to the horizontal, which is negative."""
    max_duration: tubeway.PositiveDuration
    """The longest flight."""
    effort: float = Field(1.0, gt=0, le=100)
    """A factor on the length of the search."""

    metrics = {
        "impact_m_s": "The speed of the impact, without the body's spin.",
        "notice": "Whether the flight takes all the time that is allowed.",
    }

    def check(self, context: tubeway.Context) -> None:
        if not -pi / 2 < self.flight_path_angle.value < 0:
            raise InputError("Give an angle between -90 and 0 deg.", "flight_path_angle")
        self._route()

    def _route(self) -> Route:
        model = self.model or self.orbit.model
        start = OnOrbit(model, self.orbit)
        body = start.system.secondary.name
        impact = Terminus(body=body, altitude=Length(0.0), flight_path_angle=self.flight_path_angle)
        # A model's time need not run evenly. That of `elliptic` is an anomaly.
        last_s = model.seconds(model.start_time) + self.max_duration.of(model) * model.time_s
        limits = 0.0, float(model.time_at(last_s)) - model.start_time
        return Route(model, [start], [AtTerminus(model, impact)], limits, burns=2)

    def run(self, context: tubeway.Context) -> tubeway.Result:
        route = self._route()
        best = tubeway.search(route, context, effort=self.effort, front=0).designs[0]
        last = best.trajectory.legs[-1]
        km_s = last.model.relative(best.end.center, last.t[-1], last.states[-1])[3:]
        notice = tubeway.edge_notice(best.trajectory, max_duration=self.max_duration.of(last.model))
        return tubeway.Result(best.trajectory, {"impact_m_s": 1e3 * hypot(*km_s), "notice": notice})
