"""The `itinerary` stage: a natural orbit that visits the realms in a prescribed order.

Koon, Lo, Marsden and Ross, "Dynamical Systems, the Three-Body Problem and Space Mission Design",
§4.4, §4.5 and §9.4. The orbits that have just come through a neck fill the inside of its unstable
tube's first cut on x = 1 − μ. That region is mapped on from realm to realm, and each time only the
part inside the next stable tube is kept. Samples carry the regions, so a cut may break or spiral.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from tubeway import (
    Altitude,
    Array,
    Context,
    InputError,
    Length,
    PositiveDuration,
    Result,
    SolverError,
    Stage,
    Trajectory,
)
from tubeway_plugins.keys import check_duration
from tubeway_plugins.models.checks import check_conservative, check_planar
from tubeway_plugins.phase_space.energy import AtEnergy
from tubeway_plugins.phase_space.periodic.lookup import orbit_at
from tubeway_plugins.phase_space.realms import Gates, neck_between
from tubeway_plugins.phase_space.sections import Realm
from tubeway_plugins.tubes.itineraries.closure import closed_orbit, closure_scores
from tubeway_plugins.tubes.itineraries.regions import Entry, figures, map_regions, tables
from tubeway_plugins.tubes.itineraries.route import Route, Stay
from tubeway_plugins.tubes.itineraries.subset_simulation import subset_simulation
from tubeway_plugins.tubes.spatial.cuts import Slice

Count = Annotated[int, Field(ge=0, le=50)] | Literal["any"]
MAX_WINDINGS = 3  # each makes the region a thousand times thinner, and a double has 16 digits


class Itinerary(AtEnergy, Stage[Trajectory]):
    """A trajectory with no burn that passes through the given realms: the quickest one found."""

    realms: list[Realm] = Field(min_length=2, max_length=15)
    """The realms in order. Every second one is the secondary's."""
    revolutions: list[Count] | None = None
    """For each realm, the turns about its body in the rotating frame, or "any"."""
    windings: list[Count] | None = None
    """For each change of realm, the turns about L1 or L2 on the way, or "any"."""
    periodic: bool = False
    """Close the itinerary, whose last realm is then its first again, and return one period."""
    slice: Slice | None = None
    """Out of the plane: z and ż where the orbit first crosses x = 1 − μ after entering there."""
    min_altitude: Altitude = Length(0.0, dimensional=False)
    """The least height above the secondary."""
    max_stay: PositiveDuration | None = None
    """The longest time in one realm. By default enough for several revolutions."""

    metrics: ClassVar = {
        "area": "The area of the section's region that has this itinerary.",
        "area_error": "An estimate of its standard error.",
        "probability": "Its share of the first region: the orbits that come through a neck.",
        "stability": "With `periodic`, the orbit's stability index.",
    }
    tables: ClassVar = {
        "regions": "For each change of realm: the itinerary so far, its area, its probability, and "
        "its conditional_probability, given the region before.",
        "points": "Samples of each region, on the section of the realm that it has reached.",
    }

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        for one, other in pairwise(self.realms):
            if one == other:
                raise InputError(f"'{one}' follows itself. Use revolutions to stay.", "realms")
            if "secondary" not in (one, other):
                raise InputError(
                    f"No neck leads from '{one}' to '{other}'. Put 'secondary' between.", "realms"
                )
        for key, count in ("revolutions", len(self.realms)), ("windings", len(self.realms) - 1):
            if (given := getattr(self, key)) is not None and len(given) != count:
                raise InputError(f'Give {count} entries, not {len(given)}; "any" is free.', key)
        if sum(n for n in self.windings or () if n != "any") > MAX_WINDINGS:
            raise InputError(
                f"At most {MAX_WINDINGS} in all can be resolved. For more, have `refine` join "
                "connections and revolutions of the Lyapunov orbits.",
                "windings",
            )
        inner = list(zip(self.realms, self.revolutions or (), strict=False))
        if any(n == 0 and r != "secondary" for r, n in (inner if self.periodic else inner[1:-1])):
            raise InputError("A return to the secondary takes at least one turn.", "revolutions")
        if self.periodic and (self.realms[0] != self.realms[-1] or self.slice):
            raise InputError("It must end in its first realm, and have no slice.", "periodic")
        if self.periodic and self.revolutions and self.revolutions[0] != self.revolutions[-1]:
            raise InputError("The first and last are one stay. Make them equal.", "revolutions")
        return self

    def check(self, context: Context) -> None:
        model = context.model
        check_conservative(model, "An itinerary's regions lie on a section of one energy")
        check_planar(model)
        if self.slice and not model.is_cr3bp:
            words = "The spatial tubes come from the CR3BP's normal form. Remove this or the model."
            raise InputError(words, "slice")
        self.check_open(model, *(neck_between(*pair) for pair in pairwise(self.realms)))
        if self.max_stay:
            check_duration(self.max_stay.of(context.model), "max_stay")

    def _stays(self) -> Iterator[Stay]:
        """The stays, from the first entry into the secondary's realm: back in time, then on."""
        realms = self.realms
        turns, windings = (
            [None if n == "any" else n for n in given] if given else [None] * len(realms)
            for given in (self.revolutions, self.windings)
        )
        first = next((k for k, realm in enumerate(realms) if k and realm == "secondary"), 0)
        back = -1 if first else 1  # an orbit that only leaves is followed from its last crossing
        neck = first - 1 if first else 0
        yield Stay(back, "secondary", realms[first + back], None, windings[neck], direct=True)
        if self.periodic:
            for k in [*range(first, len(realms) - 1), *range(first)]:
                yield Stay(1, realms[k], realms[k + 1], turns[k], windings[k])
            return
        for sense, k in (back, first + back), (-back, first):
            while 0 <= k + sense < len(realms):
                yield Stay(
                    sense, realms[k], realms[k + sense], turns[k], windings[min(k, k + sense)]
                )
                k += sense
            if last := int(realms[k] != "secondary") if turns[k] is None else turns[k]:
                yield Stay(sense, realms[k], None, last)

    def _route(self, context: Context, jacobi: float) -> Route:
        model, system, necks = context.model, context.system, {}
        for point in {neck_between(*pair) for pair in pairwise(self.realms) if self.windings}:
            x = orbit_at(model, point, jacobi).path.states[:, 0]
            necks[point] = x.min() - np.ptp(x) / 4, x.max() + np.ptp(x) / 4
        floor = system.secondary.radius_km / system.length_km + self.min_altitude.of(model)
        longest = self.max_stay.of(model) if self.max_stay else None
        floor = max(floor, 1e-4 * system.hill_radius)  # a point mass is kept clear of as well
        return Route(model, Gates(model), list(self._stays()), necks, longest, floor)

    def run(self, context: Context) -> Result:
        jacobi = self.jacobi_in(context.system)
        route = self._route(context, jacobi)
        at = self.slice.of(context.model) if self.slice else None
        entry = Entry.of(context, route, jacobi, at)
        if self.periodic:  # few of a region's pieces hold a fixed point, so it has two tries
            with suppress(SolverError):
                return self._search(context, route, entry, explore=True)
        return self._search(context, route, entry, explore=False)

    def _search(self, context: Context, route: Route, entry: Entry, explore: bool) -> Result:
        def score(points: Array) -> Array:
            if self.periodic:
                return closure_scores(route, entry, points)
            return route.scores(entry.states(points))

        parts = subset_simulation(
            context, entry.inside, score, len(route.stays) + self.periodic, explore
        )
        regions = map_regions(route, entry, parts)
        if len(parts) < len(route.stays):
            got = f"only as far as {regions[-1].label}" if regions else "nowhere"
            raise SolverError(
                f"No orbit was found with this itinerary: the samples got {got}. "
                "Add energy, lengthen max_stay, or free some of the revolutions."
            )

        whole = parts[len(route.stays) - 1 :]
        area, points, metrics = whole[0].area, np.vstack([part.points for part in whole]), {}
        times = sum(np.abs(stay.t1 - stay.t0) for stay in route.fly_stays(entry.states(points)))
        if self.periodic:
            leg, metrics["stability"] = closed_orbit(route, entry, points[np.argsort(times)])
        else:
            leg = route.leg(entry.states(points)[np.argmin(times)])
            if (visited := route.gates.along(leg)) != self.realms:
                names = ", ".join(visited)
                raise SolverError(f"The orbit found visits {names} instead. Try another seed.")
        trajectory = Trajectory((leg,))
        metrics |= {
            "area": area,
            "area_error": whole[0].error * area,
            "probability": area / regions[0].area,
        }
        return Result(
            trajectory, metrics, tables(regions), lambda: figures(trajectory, route, entry, regions)
        )
