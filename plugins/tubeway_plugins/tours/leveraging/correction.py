"""The correction of a patched-conic tour into a true trajectory of least Δv."""

from dataclasses import dataclass, replace
from math import sqrt

from tubeway import AtTerminus, Node, Solution, SolverError, Trajectory, shoot
from tubeway_plugins.tours.leveraging.guess import SETTINGS as GUESS
from tubeway_plugins.tours.leveraging.guess import Flyby, tour_nodes
from tubeway_plugins.tours.leveraging.search import Paths
from tubeway_plugins.tours.leveraging.tisserand import Grid
from tubeway_plugins.tours.request import Request
from tubeway_plugins.tours.stops import Stop

FINAL_ROUNDS = 8  # at most; the corrector stops sooner once the cost has settled


@dataclass(frozen=True)
class TourCorrector:
    """What a worker needs to correct tours. Where the corrector fails, the result is its reason."""

    request: Request
    grid: Grid

    def start(self, transfers: Paths) -> Solution | str:
        """Give a patched-conic tour its first round of the convex method."""
        request, (start, end) = self.request, self._ends()
        nodes = tour_nodes(self.grid, transfers, self._flybys(transfers))
        first, last = nodes[0], nodes[-1]
        nodes[0], nodes[-1] = start.node(first.t, first.state, 0), end.node(last.t, last.state, 0)
        if not request.any_date:
            nodes[0] = replace(nodes[0], earliest=request.window[0], latest=request.window[1])
        return self._shoot(nodes, 1)

    def finish(self, nodes: list[Node]) -> Solution | str:
        """Correct a solution's nodes until their cost settles."""
        return self._shoot(nodes, FINAL_ROUNDS)

    def trajectory(self, solution: Solution) -> Trajectory:
        """A solution's trajectory, with the termini that it meets."""
        (start, end), first = self._ends(), solution.nodes[0]
        return replace(
            solution.trajectory, start=start.terminus_at(first.t, first.state), end=end.terminus
        )

    def _ends(self) -> list[AtTerminus]:
        model = self.request.model
        return [AtTerminus(model, s.at("min"), upper=s.at("max")) for s in self.request.stops]

    def _shoot(self, nodes: list[Node], rounds: int) -> Solution | str:
        request, model = self.request, self.request.model
        floors = {name: km - model.body(name).radius_km for name, km in request.floors_km.items()}
        try:
            return shoot(
                model,
                nodes,
                max_duration=request.limit,
                free_start=True,
                min_altitude_km=floors,
                stride=GUESS.stride,
                rounds=rounds,
                method="convex",
            )
        except SolverError as error:
            return str(error)

    def _flybys(self, transfers: Paths) -> list[Flyby]:
        """The hyperbolas of the first stop, of each flyby, and of the last stop."""
        grid, model, (first, last) = self.grid, self.request.model, self.request.stops

        def shape(stop: Stop) -> tuple[float, float]:
            radius_km = sqrt(stop.at("min").radius_km(model) * stop.at("max").radius_km(model))
            return radius_km, stop.inclination.value if stop.inclination else 0.0

        level, t, before, after = (
            getattr(transfers, key) for key in ("next_level", "t", "next_pump", "pump")
        )
        return [
            Flyby.at_stop(grid, transfers.level[0], transfers.start[0], after[0], 1, *shape(first)),
            *(Flyby.between(grid, *own) for own in zip(level, t, before, after[1:], strict=False)),
            Flyby.at_stop(grid, level[-1], t[-1], before[-1], -1, *shape(last)),
        ]
