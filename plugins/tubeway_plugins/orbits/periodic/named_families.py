"""The stages that pick one member of a named family."""

from collections.abc import Iterable
from typing import Literal

import numpy as np
from pydantic import field_validator

from tubeway import Context, InputError, Model, Orbit, Result, states_at
from tubeway_plugins.orbits.periodic.member import Member, parse_ratio
from tubeway_plugins.phase_space.energy import jacobi_at
from tubeway_plugins.phase_space.modes import POINTS, Collinear, Point
from tubeway_plugins.phase_space.periodic import families
from tubeway_plugins.phase_space.periodic.continuation import Branch
from tubeway_plugins.phase_space.periodic.corrector import correct
from tubeway_plugins.phase_space.periodic.cycle import Cycle, arc_count
from tubeway_plugins.phase_space.periodic.small_halo import small_halo
from tubeway_plugins.phase_space.periodic.targets import Target

MAX_REVOLUTIONS = 16  # of a resonant orbit, which the corrector's 64 arcs can still resolve
LEAST_AXIAL_MU = 2e-6  # below it the bifurcations at L3, L4 and L5 are lost in rounding


class Lyapunov(Member):
    """A planar orbit about a collinear libration point."""

    point: Collinear
    """The libration point."""

    family, planar = "lyapunov", True

    def check(self, context: Context) -> None:
        super().check(context)
        self.check_open(context.model, self.point)

    def branches(self, model: Model) -> Iterable[Branch]:
        return [families.lyapunov(model, self.point)]


class Halo(Member):
    """A halo orbit, from the smallest through the near-rectilinear ones."""

    point: Collinear
    """The libration point."""
    branch: Literal["north", "south"] = "north"
    """The side of the plane on which |z| is largest."""

    family = "halo"

    def check(self, context: Context) -> None:
        super().check(context)
        if self.has_energy:  # near-rectilinear orbits can exist with their own neck closed
            model = context.model
            self.check_open(model, max("L1", self.point, key=lambda p: jacobi_at(model, p)))

    def branches(self, model: Model) -> Iterable[Branch]:
        return [families.halo(model, self.point)]

    def run(self, context: Context) -> Result:
        orbit = self.az and self._from_richardson(
            context.model, self.target(context.system), self.branch
        )
        if orbit:
            return Result(orbit)
        return super().run(context)

    def find(self, model: Model, target: Target) -> Cycle:
        if not (orbit := self._from_richardson(model, target, "north")):
            return super().find(model, target)
        phases = np.arange(arcs := arc_count(orbit.period)) / arcs
        unknowns = np.append(states_at(orbit, phases * orbit.period), orbit.period)
        held = np.eye(len(unknowns))[2]  # z at phase zero
        return correct(Cycle(model, phases, unknowns, held), held) or super().find(model, target)

    def _from_richardson(self, model: Model, target: Target, branch: str) -> Orbit | None:
        """The orbit straight from Richardson's approximation, where that applies."""
        if target.key != "az" or self.point == "L3" or not model.is_cr3bp or self.near:
            return None
        az = target.value if branch == "north" else -target.value
        return small_halo(model, self.point, az, family=self.family, branch=branch)


class Vertical(Member):
    """A figure of eight that crosses the plane of the primaries at a libration point."""

    point: Point
    """The libration point."""

    family = "vertical"

    def branches(self, model: Model) -> Iterable[Branch]:
        return [families.vertical(model, self.point)]

    def check(self, context: Context) -> None:
        super().check(context)
        if self.point in POINTS[:3]:
            self.check_open(context.model, self.point)


class Axial(Member):
    """An orbit of the family that links a vertical family to a Lyapunov or a halo family."""

    point: Point
    """The libration point."""
    branch: Literal["north", "south"] = "north"
    """At L4 and L5, the side on which |z| is largest. Elsewhere, where it heads at phase zero."""

    family = "axial"

    def check(self, context: Context) -> None:
        super().check(context)
        if self.point in POINTS[2:] and context.system.mu < LEAST_AXIAL_MU:
            raise InputError(
                f"Below mu = {LEAST_AXIAL_MU:g} the axial orbits of {self.point} cannot be told "
                "from other ellipses about the primary in double precision. Use L1 or L2.",
                "point",
            )

    def branches(self, model: Model) -> Iterable[Branch]:
        return [families.axial(model, self.point)]


class Butterfly(Member):
    """A two-lobed orbit, from a period doubling of the near-rectilinear halo orbits of L2."""

    branch: Literal["north", "south"] = "north"
    """The branch of the halo family from which it bifurcates."""

    family, starts_in_any_model = "butterfly", False

    def branches(self, model: Model) -> Iterable[Branch]:
        return families.butterfly(model)


class Dragonfly(Member):
    """An orbit from a period doubling of the large halo orbits of L2."""

    branch: Literal["north", "south"] = "north"
    """The branch of the halo family from which it bifurcates."""

    family, starts_in_any_model = "dragonfly", False

    def branches(self, model: Model) -> Iterable[Branch]:
        return [families.doubled_halo(model, 2)]


class Dro(Member):
    """A distant retrograde orbit about the secondary."""

    family, planar = "dro", True

    def branches(self, model: Model) -> Iterable[Branch]:
        return [families.low_circular(model, -1)]


class Dpo(Member):
    """A distant prograde orbit about the secondary."""

    family, planar, starts_in_any_model = "dpo", True, False

    def branches(self, model: Model) -> Iterable[Branch]:
        return families.distant_prograde(model)


class Lpo(Member):
    """A low prograde orbit about the secondary, drawn out toward L1 or L2."""

    branch: Literal["east", "west"]
    """`west` reaches toward the primary, and `east` away from it."""

    family, planar, starts_in_any_model = "lpo", True, False

    def branches(self, model: Model) -> Iterable[Branch]:
        if self.branch == "west":
            return [families.low_circular(model, 1)]
        return families.eastern_prograde(model)


class Triangular(Member):
    """A member of a planar family about L4 or L5."""

    point: Literal["L4", "L5"]
    """The libration point."""

    planar = True

    def check(self, context: Context) -> None:
        super().check(context)
        families.check_routh(context.system, self.point)


class ShortPeriod(Triangular):
    """An orbit of the fast planar oscillation about L4 or L5."""

    family = "short-period"

    def branches(self, model: Model) -> Iterable[Branch]:
        return [families.lyapunov(model, self.point)]


class LongPeriod(Triangular):
    """An orbit of the slow planar oscillation about L4 or L5."""

    family = "long-period"

    def branches(self, model: Model) -> Iterable[Branch]:
        return [families.long_period(model, self.point)]


class Resonant(Member):
    """A planar, prograde orbit about the primary, in resonance with the secondary."""

    ratio: str
    """`"3:2"` is three of the spacecraft's revolutions in two of the secondary's."""
    branch: Literal["unstable", "stable"] = "unstable"
    """`unstable` passes the secondary at the apse nearer to it, and `stable` avoids it."""

    family, planar, starts_in_any_model = "resonant", True, False

    @field_validator("ratio")
    @classmethod
    def _two_coprime_numbers(cls, ratio: str) -> str:
        p, q = parse_ratio(ratio)
        if p == q:
            raise InputError("For the 1:1 resonance use 'dro', 'short-period' or 'lyapunov' at L3.")
        if max(p, q) > MAX_REVOLUTIONS:
            raise InputError(f"Neither number of a ratio may be above {MAX_REVOLUTIONS}.")
        return f"{p}:{q}"

    def _pieces(self, model: Model) -> Iterable[list[Branch]]:
        p, q = map(int, self.ratio.split(":"))
        return families.resonant(model, p, q, self.branch == "unstable")

    def branches(self, model: Model) -> Iterable[Branch]:
        return (way for piece in self._pieces(model) for way in piece)

    def find(self, model: Model, target: Target) -> Cycle:
        return super().find(model, target) if self.near else target.nearest(self._pieces(model))
