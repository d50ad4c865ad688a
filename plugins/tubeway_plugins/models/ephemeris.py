"""The real solar system: point masses that SPICE places, seen from one of them.

Montenbruck and Gill, "Satellite Orbits", ch. 3. The units are km and s, the axes are
J2000's, and t is TDB seconds past J2000.
"""

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, StrictBool, model_validator

from tubeway import (
    Array,
    Body,
    Context,
    Epoch,
    Force,
    InputError,
    Leg,
    Math,
    Model,
    Spec,
    Table,
    Terms,
)
from tubeway_plugins.forces import gravity_field
from tubeway_plugins.forces.orientation import POLE, Axes, CentersPole, Tabulated
from tubeway_plugins.forces.point_masses import CentralBody, ThirdBody
from tubeway_plugins.forces.solar_pressure import Sunlight
from tubeway_plugins.forces.terms import polynomials, stacked, total
from tubeway_plugins.keys import blamed
from tubeway_plugins.models.forced import Forced, ForceSum
from tubeway_plugins.spice.bodies import (
    NameOrId,
    identify,
    require_mass,
    with_constants,
    without_barycenter,
)
from tubeway_plugins.spice.catalog import KernelName
from tubeway_plugins.spice.kernels import Kernels
from tubeway_plugins.spice.origins import is_ephemeris, origin_of, recentered, shift_with_planets
from tubeway_plugins.spice.windows import Windows, shared_windows


class SolarPressure(Spec):
    """Solar radiation pressure on a sphere that is never in shadow."""

    area_m2: float = Field(gt=0)
    """The area that faces the Sun."""
    mass_kg: float = Field(gt=0)
    """The spacecraft's mass."""
    reflectivity: float = Field(1.3, ge=0, le=2)
    """The coefficient: 1 for a black body, and 2 for a mirror that faces the Sun."""


class Ephemeris(Forced):
    """Point masses at their real places, and any further `forces`."""

    center: NameOrId
    """The body at the origin."""
    bodies: tuple[NameOrId, ...] | None = Field(None, max_length=40)
    """The attracting bodies. A planet is its whole system unless one of its moons is listed too. By
    default the centre, the system's two, whatever these circle, and with the Earth the Moon."""
    epoch: Epoch | None = None
    """The date at which a trajectory starts unless something else decides."""
    kernels: tuple[KernelName, ...] = ()
    """Further kernels: files, meta-kernels or names from `tubeway kernels`. The last prevails."""
    j2: StrictBool | float = False
    """The centre's oblateness: true for the kernels' value, or the coefficient itself."""
    solar_pressure: SolarPressure | None = None
    """Solar radiation pressure. It needs the Sun among the bodies."""

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        if "sun" not in self.masses and self.solar_pressure:
            raise InputError("Solar pressure needs the Sun. Add it to bodies.", "solar_pressure")
        self._require_coverage([], "bodies")
        if not self._windows.spans:
            raise InputError("The kernels have no date for all the bodies. Add one.", "kernels")
        if self.epoch:
            self._require_coverage(self.epoch.seconds, "epoch")
        if self._oblateness:
            with blamed("j2"):
                self.pole(self.center, self.start_time)
        for name, force in self.force_sum.forces.items():
            center = getattr(force, "body", None) == next(iter(self.masses))
            if self.j2 and center and isinstance(force, gravity_field.ScaledField):
                raise InputError(f"The {name} in `forces` has J2 already. Remove this.", "j2")
            if self.solar_pressure and isinstance(force, Sunlight):
                raise InputError(f"`forces` has {name} already. Remove this.", "solar_pressure")
        return self

    # ---- The equations. `p` holds the built-in forces' constants, the coefficients of the current
    # window of the bodies' polynomials, and the parameters of `forces`, in that order.

    def parameters(self, t: float) -> Array:
        added = self.force_sum.parameters(self, t) if self.forces else ()
        return np.concatenate([self._constants, self._windows.parameters(t), added])

    def accelerations(self, t: Any, state: Terms, p: Terms, m: Any) -> Terms:
        forces = [force for _, force in self._named_accelerations(t, state, p, m)]
        return [total(parts) for parts in zip(*forces, strict=True)]

    def body_states(self, t: Any, p: Terms, m: Any) -> Mapping[str, Terms]:
        tracks = self._tracks(t, p, rates=True)
        return {name: tracks[name] for name in self.masses}

    def force_terms(self, t: Any, state: Terms, p: Terms, m: Any) -> Iterator[tuple[str, Terms]]:
        return islice(self._named_accelerations(t, state, p, m), 1, None)

    def _named_accelerations(
        self, t: Any, state: Terms, p: Terms, m: Any
    ) -> Iterator[tuple[str, Terms]]:
        """Each acceleration by name, the centre's first. Only added forces may need velocities."""
        tracks = self._tracks(t, p, rates=bool(self.forces))
        yield from self._built_in_forces.terms(t, state, tracks, p[: self._built_in_forces.size], m)
        if self.forces:
            yield from self.force_sum.terms(t, state, {n: tracks[n] for n in self.masses}, p, m)

    def _tracks(self, t: Any, p: Terms, rates: bool) -> dict[str, Terms]:
        window = p[self._built_in_forces.size : len(p) - self.force_sum.size]
        return self._by_name(polynomials(t, window, rates=rates))

    def _by_name(self, tracks: Iterable[Terms]) -> dict[str, Terms]:
        return dict(zip([*self.masses, POLE], [[0.0] * 6, *tracks], strict=False))

    @cached_property
    def _built_in_forces(self) -> ForceSum:
        """The point masses, and the forces that `j2` and `solar_pressure` stand for."""
        center, forces = next(iter(self.masses)), dict[str, Force]()
        for name in self.masses:
            forces[name] = (CentralBody if name == center else ThirdBody)(body=name)
            if name == "sun" and self.solar_pressure:
                forces["solar pressure"] = Sunlight(**dict(self.solar_pressure))
        if center == "sun" and self.solar_pressure:  # a sum's order decides its last bits
            forces["solar pressure"] = forces.pop("solar pressure")
        if oblateness := self._oblateness:
            gm, (j2, radius) = self.masses[center].gm, oblateness
            forces["j2"] = gravity_field.Oblateness(
                body=center, gm=gm, j2=j2, radius=radius, axes=CentersPole()
            )
        return ForceSum(self, forces)

    @cached_property
    def _constants(self) -> list[float]:
        require_mass(self.body(self.center))
        return self._built_in_forces.parameters(self, self.start_time).tolist()

    # ---- The same, over arrays of times

    def breaks(self, start: float, end: float) -> Array:
        own = self._windows.breaks(start, end)
        return np.union1d(own, self.force_sum.breaks(self, start, end)) if self.forces else own

    def state_of(self, body: str, t: ArrayLike) -> Array:
        t, index = np.asarray(t, float), list(self.masses).index(self.body(body).name)
        return self._windows.states(index - 1, t) if index else np.zeros((*t.shape, 6))

    def field(self, t: ArrayLike, states: Array) -> Array:
        summed = total(self.perturbations(t, states).values())
        return np.concatenate([np.broadcast_to(states[..., 3:], summed.shape), summed], axis=-1)

    def perturbations(self, t: ArrayLike, states: Array) -> dict[str, Array]:
        """The acceleration due to each body, `j2`, `solar pressure` and each force, in km/s²."""
        t, state = np.asarray(t, float), list(np.moveaxis(states, -1, 0))
        if self.forces:
            each = self._named_accelerations(t, state, self.parameters_at(t), Math())
        else:  # far quicker, with no parameters to gather
            places = np.moveaxis(self._windows.places(t), (-2, -1), (0, 1))
            each = self._built_in_forces.terms(
                t, state, self._by_name(places), self._constants, Math()
            )
        return {name: stacked(terms, t, states) for name, terms in each}

    # ---- Units, frames and bodies

    @property
    def length_km(self) -> float:
        return 1.0

    @property
    def time_s(self) -> float:
        return 1.0

    @property
    def start_time(self) -> float:
        first, last = self.span
        return self.epoch.seconds if self.epoch else min(max(0.0, first), last)

    def date(self, t: float) -> Epoch:
        return Epoch(t)

    @property
    def span(self) -> tuple[float, float]:
        """The first and the last time that the kernels cover without a gap, around the epoch."""
        t = self.epoch.seconds if self.epoch else 0.0
        return min(self._windows.spans, key=lambda span: max(span[0] - t, t - span[1]))

    def to_inertial(self, t: Array, states: Array) -> tuple[Array, Array]:
        return t, states

    def from_inertial(self, seconds: Array, states: Array) -> tuple[Array, Array]:
        return seconds, states

    def recenter(self, other: Model, t: Array, states: Array, *, imported: bool = False) -> Array:
        if not is_ephemeris(other):
            return super().recenter(other, t, states)
        leg = Leg(other, t, states, imported=imported)
        return recentered(leg, self) + shift_with_planets(leg, self)

    def states_about(self, naif: int, t: Array, states: Array, *, imported: bool = False) -> Array:
        origin = origin_of(Leg(self, t, states, imported=imported))
        return states + self.spice.states(origin, naif, t)

    def axes(self, frame: str, t: Array) -> Array:
        return self.spice.axes(frame, t)

    def body_fixed_axes(self, body: str, t: Array) -> Array:
        """The IAU's, but the ITRF for the Earth, whose IAU meridian is about 10 km off."""
        return self.axes("ITRF", t) if body.lower() == "earth" else super().body_fixed_axes(body, t)

    def pole(self, body: str, t: ArrayLike) -> Array:
        """The north pole of the body's equator."""
        t, frame = np.asarray(t, float), f"IAU_{self.body(body).name}"
        return shared_windows(self.spice, 0, (), frame).places(t)[..., 0, :]

    @property
    def frame_rate(self) -> float:
        return 0.0

    def axes_of(self, body: Body, zonal: bool) -> Axes:
        return Tabulated(self.spice, body)

    def body(self, name: str) -> Body:
        return super().body(name if name in self.masses else without_barycenter(name))

    @cached_property
    def masses(self) -> dict[str, Body]:
        """The centre, then the other bodies."""
        return {
            name: with_constants(body, self.spice, len(self._bodies) == 1)
            for name, body in self._bodies.items()
        }

    # ---- The kernels

    @cached_property
    def spice(self) -> Kernels:
        """The model's own kernels."""
        return Kernels.of(*self.kernels, bodies=[body.naif for body in self._bodies.values()])

    def provenance(self) -> dict[str, str]:
        return self.spice.provenance() | super().provenance()

    def exported(self) -> dict[str, Any]:
        bodies = [{"name": b.name, "naif": b.naif, "gm": b.gm} for b in self.masses.values()]
        described = {"use": self.use, "center": bodies[0]["naif"], "bodies": bodies}
        described["kernels"] = [str(path) for path in self.spice.paths]
        if oblateness := self._oblateness:
            described["j2"] = {"j2": oblateness[0], "radius_km": oblateness[1]}
        if self.solar_pressure:
            described["solar_pressure"] = self.solar_pressure.model_dump()
        described |= self.exported_forces()
        return described | ({"system": self.system.name} if self.system else {})

    @classmethod
    def kernel_table(cls) -> Table:
        """What `tubeway kernels` prints."""
        from tubeway_plugins.spice.fetching import listing

        return listing()

    @classmethod
    def fetch_kernel(cls, name: str, context: Context) -> Path:
        """What `tubeway kernels fetch` does."""
        from tubeway_plugins.spice.fetching import fetch

        return fetch(name, context)

    @classmethod
    def fetch_excerpt(cls, name: str, context: Context, first: Epoch, last: Epoch) -> Path:
        """What `tubeway kernels fetch` does with `--from` and `--to`."""
        from tubeway_plugins.spice.fetching import fetch

        return fetch(name, context, (first, last))

    def __getstate__(self) -> dict[str, Any]:
        """The keys alone, since another process finds its kernels and makes its fit for itself."""
        keys = {key: getattr(self, key) for key in type(self).model_fields}
        return super().__getstate__() | {"__dict__": keys}

    @cached_property
    def _bodies(self) -> dict[str, Body]:
        with blamed("kernels"):
            kernels = Kernels.of(*self.kernels)
        return identify(self.center, self.bodies, self.system, kernels)

    @cached_property
    def _windows(self) -> Windows:
        center, *others = self.masses.values()
        frame = f"IAU_{center.name}" if self.j2 else None
        return shared_windows(self.spice, center.naif, tuple(b.naif for b in others), frame)

    @property
    def _oblateness(self) -> tuple[float, float] | None:
        """J2, and the radius that it refers to."""
        if not self.j2:
            return None
        center = next(iter(self.masses.values()))
        if self.j2 is True:
            return gravity_field.oblateness(center, self.spice, "j2", "Give the number.")
        if abs(self.j2) >= 0.5:  # that of a ring with the body's radius
            raise InputError(f"{self.j2:g} is too large. Give true, or 0.00108 or so.", "j2")
        return self.j2, gravity_field.reference_radius_km(center, self.spice, "j2")

    def _require_coverage(self, t: ArrayLike, key: str) -> None:
        with blamed(key):
            self.spice.require(self._windows.bodies, t, t)
