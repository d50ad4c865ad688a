"""The parking orbit of a middle stop, flown in the model from the burn that enters it."""

from dataclasses import dataclass
from math import tau

import numpy as np

from tubeway import Leg, Node, SolverError, Trajectory, fly, norm, states_at, unit
from tubeway_plugins.tours.waypoints import Waypoint


@dataclass(frozen=True)
class ParkingSettings:
    """The freedom that the departure from a parking orbit has."""

    departure_window: float = 0.5
    """In periods of the moon. In half of one, any orbit's plane faces a neck once."""
    lead: float = 1.0
    """The radians of the orbit by which the corrector may bring the departure forward."""


SETTINGS = ParkingSettings()


class ParkingOrbit:
    """The orbit entered at the end of `arrival`, flown for `duration` and the departure window."""

    def __init__(self, waypoint: Waypoint, arrival: Trajectory, duration: float) -> None:
        moon, model, place = waypoint.moon, arrival.model, arrival.end
        assert place
        t, state = float(arrival.legs[-1].t[-1]), arrival.legs[-1].states[-1]
        for _ in range(3):  # tangential burns, until the terminus asks for no more
            seen = model.relative(moon.name, t, state)
            seen[3:] -= unit(seen[3:]) * place.burn_m_s(model, t, state) / 1e3
            state = model.absolute(moon.name, t, seen)
        self.end = t + duration
        """The earliest time at which the tour may go on."""
        self.lead = SETTINGS.lead * float(norm(seen[:3]) / norm(seen[3:])) / model.time_s
        last = self.end + self.lead + SETTINGS.departure_window * tau / moon.rate
        (self.path,) = fly(model, state, t, last, impacts=True, density=3)
        least_km, most_km = self.path.distances_km(moon.name)
        if self.path.t[-1] < last or most_km > moon.hill_km:
            fate = "leaves it" if most_km > moon.hill_km else "strikes it"
            days = (self.path.t[-1] - t) * model.time_days
            raise SolverError(
                f"The orbit of {moon.name} {fate} within {days:.1f} days. "
                "Give a shorter stay, or an orbit that is circular, low and less inclined."
            )
        self.least_km = least_km
        """Its least distance from the moon's centre."""

    @property
    def departure_arc(self) -> Leg:
        """The part of the orbit on which the tour may leave."""
        late = self.path.t >= self.end + self.lead
        return Leg(self.path.model, self.path.t[late], self.path.states[late])

    def node_before(self, t: float) -> Node:
        """A fixed node on the orbit, a little before a departure."""
        return Node(t - self.lead, states_at(self.path, t - self.lead), fixed=True)

    def until(self, node: Node) -> Leg:
        """The orbit up to a node on it."""
        early = self.path.t < node.t - 1e-6 * self.lead
        t, states = self.path.t[early], self.path.states[early]
        return Leg(self.path.model, np.append(t, node.t), np.vstack([states, node.state]))
