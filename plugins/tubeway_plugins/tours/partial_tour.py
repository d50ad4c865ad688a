"""A tour as far as it has been designed, as a multiple-shooting problem."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import inf

import numpy as np

from tubeway import Node, Solution, SolverError, Terminus, Trajectory, norm, shoot
from tubeway_plugins.tours.captures import Capture, flown_capture
from tubeway_plugins.tours.guess import SETTINGS as GUESS
from tubeway_plugins.tours.guess import capture_span, cruise_nodes, visit_nodes
from tubeway_plugins.tours.moons import CLEAR_HILL_RADII
from tubeway_plugins.tours.parking import ParkingOrbit
from tubeway_plugins.tours.patched_map import PatchedMap
from tubeway_plugins.tours.request import Request
from tubeway_plugins.tours.search import Path
from tubeway_plugins.tours.waypoints import Waypoint


@dataclass(frozen=True)
class PartialTour:
    """A tour from its start, or from a stay in orbit, as far as it has been corrected."""

    request: Request
    waypoints: tuple[Waypoint, ...]
    parking: ParkingOrbit | None = None
    """The orbit from which it starts, unless it starts the tour."""
    start: float | None = None
    """The time at which the tour started, if that was before this part."""
    nodes: Sequence[Node] = ()

    @property
    def floors_km(self) -> Mapping[str, float]:
        """The least altitude at each moon."""
        floors_km = {**self.request.floors_km, **{w.moon.name: w.floor_km for w in self.waypoints}}
        return {
            name: km - self.request.model.body(name).radius_km for name, km in floors_km.items()
        }

    @property
    def termini(self) -> tuple[Terminus | None, Terminus | None]:
        """The orbits at its two ends, whose burns the corrector is to find."""
        first, last = self.waypoints[0].stop, self.waypoints[-1].stop
        return (
            first.terminus if first and not self.parking else None,
            last.terminus if last else None,
        )

    def cruise_indices(self) -> list[int]:
        """The nodes that are in no capture, have no burn or condition, and are clear of moons."""
        t, states = np.array([n.t for n in self.nodes]), np.array([n.state for n in self.nodes])
        free = np.cumsum([len(node.spans) for node in self.nodes]) % 2 == 0
        for moon in (waypoint.moon for waypoint in self.waypoints):
            distance_km = norm(moon.model.relative(moon.name, t, states)[:, :3])
            free &= distance_km > CLEAR_HILL_RADII * moon.hill_km
        return [index for index, node in enumerate(self.nodes) if free[index] and node.plain]

    def correct_whole(self) -> Solution:
        """All the nodes as one continuous trajectory, with no minimisation."""
        return self.shoot(self.nodes, 0, self.request.limit, 0)

    def first_guess(
        self, leg_map: PatchedMap, forward: Path, backward: Path, duration: float
    ) -> list[Node]:
        """The nodes so far, and after them those of a route to the last waypoint."""
        origin, target = self.waypoints[-2:]
        nodes, date = list(self.nodes), float(forward.visit.date)
        if not nodes:
            nodes = visit_nodes(origin, forward.visit, date)
            if self.parking:
                nodes[:1] = [self.parking.node_before(date), replace(nodes[0], burn=True)]
        end = forward.start_time + duration
        periapsis_t = end - float(backward.visit.after) / target.moon.rate
        arrival = visit_nodes(target, backward.visit, periapsis_t)
        if arrival[0].t <= nodes[-1].t:
            raise SolverError("The two visits overlap in time.")
        cruise = cruise_nodes(leg_map, forward, backward, end, nodes[-1], arrival[0])
        return [*nodes, *cruise, *arrival]

    def shoot(self, nodes: Sequence[Node], frozen: int, limit: float, rounds: int) -> Solution:
        """Correct the nodes from the index `frozen` on, so that the tour lasts `limit` at most."""
        start, end = self.termini
        since, nodes = nodes[0].t if self.start is None else self.start, list(nodes[frozen:])
        anchored = bool(frozen or self.parking)
        if anchored:
            nodes[0] = replace(nodes[0], fixed=True)
            nodes[-1] = replace(nodes[-1], latest=since + limit)
        elif not self.request.any_date:
            earliest, latest = self.request.window
            nodes[0] = replace(nodes[0], earliest=earliest, latest=latest)
        solution = shoot(
            self.request.model,
            nodes,
            start=None if anchored else start,
            end=end,
            max_duration=inf if anchored else limit,
            free_start=True,
            min_altitude_km=self.floors_km,
            stride=GUESS.stride,
            rounds=rounds,
            method="convex",
        )
        for waypoint in self.waypoints:
            capture = capture_of(waypoint, solution.nodes, solution.trajectory)
            if capture and capture.realms != (waypoint.entry_realm, waypoint.exit_realm):
                raise SolverError(f"The corrector turned the capture by {waypoint.moon.name} back.")
        return solution


def capture_of(waypoint: Waypoint, nodes: Sequence[Node], tour: Trajectory) -> Capture | None:
    """A waypoint's capture if it is among the nodes, or `SolverError` if it has lost its loops."""
    name = capture_span(waypoint).name
    times = [node.t for node in nodes if any(span.name == name for span in node.spans)]
    if not (waypoint.required_loops and times):
        return None
    capture = flown_capture(waypoint.moon, tour, times[0], times[1], waypoint.last)
    if not capture or capture.loops < waypoint.required_loops:
        raise SolverError(f"The corrector undid the capture by {waypoint.moon.name}.")
    return capture
