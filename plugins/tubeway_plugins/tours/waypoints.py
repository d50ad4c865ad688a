"""The stops of a tour as legs between neighbouring moons, each with the necks that it passes."""

from dataclasses import dataclass
from itertools import pairwise
from math import log, sin, sqrt, tau

from tubeway_plugins.tours.moons import Moon
from tubeway_plugins.tours.request import Request
from tubeway_plugins.tours.stops import HIGHEST_PERIAPSIS, Stop


@dataclass(frozen=True)
class RouteSettings:
    """The estimates from which a tour's legs are laid out."""

    min_assist_time: float = 0.7
    """In units of `crossing_time`. With less time, passing through the necks of a moon between two
    stops costs more than a direct transfer."""
    reference_hill_radius: float = 0.025
    """About that of the Galilean moons, to which `crossing_time` is scaled. A lighter moon's flybys
    are both weaker and rarer."""


SETTINGS = RouteSettings()


@dataclass(frozen=True)
class Waypoint:
    """A visit to a moon: a stop, or a passage through the necks of a moon between two stops."""

    moon: Moon
    stop: Stop | None
    entry_realm: int
    """The realm that it comes from: 1 for the exterior, −1 the interior, 0 the stop's orbit."""
    exit_realm: int
    """The realm that it leaves for, or 0 if it ends in the stop's orbit."""
    floor_km: float
    """The least distance from the moon's centre."""
    number: int = 0
    """The index of the stop, or of the one before."""
    last: bool = False
    """Whether the tour ends here."""
    inherits_inclination: bool = False
    """Whether the tour can bring this stop's inclination along from its start, at little cost."""

    @property
    def inclined(self) -> bool:
        """Whether its stop asks for a periapsis out of the moons' plane."""
        return bool(self.stop and self.stop.inclination and sin(self.stop.inclination.value) > 1e-9)

    @property
    def required_loops(self) -> int:
        """The loops that must be flown."""
        return self.stop.required_loops if self.stop else 0


def legs_of(request: Request) -> list[tuple[Waypoint, Waypoint]]:
    """The origin and the target of each leg. An orbit on the way is left by a new waypoint."""
    route = _moons_in_order(request)
    sides = [
        1 if b.system.length_km > a.system.length_km else -1 for (a, _), (b, _) in pairwise(route)
    ]
    begin = {"exterior": 1, "interior": -1, None: -sides[0]}[request.begin]
    arrivals, departures, number = [], [], -1
    for (moon, stop), entry_realm, exit_realm in zip(
        route, [begin, *(-side for side in sides)], [*sides, sides[-1]], strict=True
    ):
        number += stop is not None
        rest = request.floors_km[moon.name], number, number == len(request.stops) - 1
        free = not (stop and stop.orbit)
        arrivals.append(Waypoint(moon, stop, entry_realm, exit_realm * free, *rest))
        departures.append(Waypoint(moon, stop, entry_realm * free, exit_realm, *rest))
    return list(zip(departures[:-1], arrivals[1:], strict=True))


def _moons_in_order(request: Request) -> list[tuple[Moon, Stop | None]]:
    """The stops, and between them the assisting moons that are heavy enough to have open necks."""
    moons = {name: Moon(request.model, name) for name in request.assists}
    direct = [(moons[stop.body], stop) for stop in request.stops]
    route: list[tuple[Moon, Stop | None]] = [direct[0]]
    for before, after in pairwise(request.stops):
        first, last = (request.assists.index(stop.body) for stop in (before, after))
        for name in request.assists[first : last : 1 if last > first else -1][1:]:
            if request.floors_km[name] < HIGHEST_PERIAPSIS * moons[name].hill_km:
                route.append((moons[name], None))
        route.append((moons[after.body], after))
    needed = SETTINGS.min_assist_time * sum(
        crossing_time(a, b) for (a, _), (b, _) in pairwise(route)
    )
    return route if request.limit - request.stays > needed else list(direct)


def mean_period(origin: Moon, target: Moon) -> float:
    """The geometric mean of two moons' periods: about that of an orbit between them."""
    return tau / sqrt(origin.rate * target.rate)


def log_separation(origin: Moon, target: Moon) -> float:
    """The logarithm of the ratio of two moons' orbits."""
    return abs(log(origin.system.length_km / target.system.length_km))


def crossing_time(origin: Moon, target: Moon) -> float:
    """The time scale on which flybys move an orbit from one moon to another.

    In four times this they do so with hardly any burns.
    """
    step = origin.system.hill_radius * target.system.hill_radius / SETTINGS.reference_hill_radius
    return mean_period(origin, target) * log_separation(origin, target) / step
