"""What a dynamical model must provide, and what follows from that."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from tubeway import registry
from tubeway.errors import InputError, did_you_mean
from tubeway.space.arrays import Array
from tubeway.space.bodies import BODIES, Body
from tubeway.space.epochs import Epoch
from tubeway.space.functions import NUMERIC
from tubeway.space.probes import is_inertial
from tubeway.space.spec import Spec, plain
from tubeway.space.systems import System
from tubeway.space.traits import Traits, is_tabulated
from tubeway.space.units import DAY_S

Terms: TypeAlias = Sequence[Any] | Array
"""Numbers, arrays or symbolic expressions, whichever the integrator passes."""


class Model(Spec, Traits):
    """A force model, in a frame and in units of its own.

    `accelerations` and `body_states` are written once, with arithmetic and the functions of `m`,
    a `Math`, and must not branch on their arguments.
    Numbers that they take from `p`, and not from `self`, can change without a new compilation.
    """

    system: System | None = None
    """The three-body system. By default the scenario's."""

    # ---- What every model gives

    @abstractmethod
    def parameters(self, t: float) -> Sequence[float] | Array:
        """The numbers `p` that the equations take at run time. They may change only at `breaks`."""

    @abstractmethod
    def accelerations(self, t: Any, state: Terms, p: Terms, m: Any) -> Terms:
        """The three accelerations, given the six coordinates of `state`."""

    @abstractmethod
    def body_states(self, t: Any, p: Terms, m: Any) -> Mapping[str, Terms]:
        """The six coordinates of each body, by name, in the model's frame."""

    @abstractmethod
    def to_inertial(self, t: Array, states: Array) -> tuple[Array, Array]:
        """The times in seconds, and the states in km and km/s on inertial axes.

        `states` has the shape of `t`, followed by 6.
        """

    @abstractmethod
    def from_inertial(self, seconds: Array, states: Array) -> tuple[Array, Array]:
        """The inverse of `to_inertial`."""

    # ---- What a model may override

    @property
    def length_km(self) -> float:
        """The unit of length. By default the system's."""
        return self.system.length_km if self.system else 1.0

    @property
    def time_s(self) -> float:
        """The unit of time. By default the system's."""
        return self.system.time_s if self.system else 1.0

    @property
    def start_time(self) -> float:
        """The time at which a trajectory starts unless something else decides."""
        return 0.0

    @property
    def span(self) -> tuple[float, float]:
        """The first and the last time at which the model can place its bodies."""
        return -np.inf, np.inf

    @property
    def free_phase(self) -> bool:
        """Whether a phase was left unset, so that a solver may move a trajectory in time."""
        return False

    @cached_property
    def masses(self) -> dict[str, Body]:
        """The constants of the bodies that `body_states` names."""
        own = [self.system.primary, self.system.secondary] if self.system else []
        known = BODIES | {body.name: body for body in own}
        names = self.body_states(self.start_time, self.parameters(self.start_time), NUMERIC)
        return {name: known.get(name, Body(name, 0, 0.0, 0.0)) for name in names}

    def breaks(self, start: float, end: float) -> Array:
        """The times between `start` and `end`, ascending, at which `parameters` change."""
        return np.empty(0)

    def state_of(self, body: str, t: ArrayLike) -> Array:
        """The state of a body at any array of times."""
        t = np.asarray(t, float)
        states = np.empty((*t.shape, 6))
        bodies = self.body_states(t, self.parameters_at(t), NUMERIC)
        for axis, term in enumerate(bodies[self.body(body).name]):
            states[..., axis] = term
        return states

    def field(self, t: ArrayLike, states: Array) -> Array:
        """The time derivative of any array of states."""
        rates = np.empty(np.shape(states))
        rates[..., :3] = states[..., 3:]
        p, coordinates = self.parameters_at(t), [states[..., k] for k in range(6)]
        terms = self.accelerations(np.asarray(t, float), coordinates, p, NUMERIC)
        for axis, term in enumerate(terms):
            rates[..., 3 + axis] = term
        return rates

    def date(self, t: float) -> Epoch | None:
        """The date of one of its times, or None if they belong to no calendar."""
        return Epoch(t) if self._reads_kernels else None

    def phased(self, angles: Mapping[str, float]) -> Self:
        """A copy whose unset phases put each body at an inertial angle from its parent at t = 0."""
        return self

    def recenter(self, other: "Model", t: Array, states: Array, *, imported: bool = False) -> Array:
        """Another model's states about this one's origin, where both models have dates.

        `imported` is that of their `Leg`: a file about a planet is about the planet's centre, even
        in a model that otherwise takes the planet for its barycentre with its moons.
        """
        return self.from_model(other, t, states)[1]

    def states_about(self, naif: int, t: Array, states: Array, *, imported: bool = False) -> Array:
        """Its states in inertial km and km/s, about the body or barycentre with this NAIF id."""
        for body in self.masses.values():
            if body.naif == naif:
                return self.relative(body.name, t, states)
        raise InputError(
            f"The model '{self.use}' cannot place the origin with the NAIF id {naif}. "
            "Refine the trajectory into the ephemeris first."
        )

    def pole(self, body: str, t: ArrayLike) -> Array:
        """The inertial direction from which inclinations about `body` are measured."""
        return np.array([0.0, 0.0, 1.0])

    def axes(self, frame: str, t: Array) -> Array:
        """The 6×6 matrices that turn inertial states onto named axes, such as `IAU_EARTH`."""
        raise InputError(
            f"The model '{self.use}' has no frame '{frame}'. "
            "Use 'inertial', 'rotating' or a system's name, or refine into the ephemeris first."
        )

    def body_fixed_axes(self, body: str, t: Array) -> Array:
        """The `axes` on which a body's latitudes and longitudes are measured."""
        return self.axes(f"IAU_{body.upper()}", t)

    def exported(self) -> dict[str, Any]:
        """The model as an exported trajectory describes it."""
        return {"use": self.use, **self.model_dump(mode="json", exclude_none=True)}

    def provenance(self) -> dict[str, str]:
        """What a run should record about the model's data, such as each kernel's SHA-256."""
        return {}

    def force_terms(self, t: Any, state: Terms, p: Terms, m: Any) -> Iterator[tuple[str, Terms]]:
        """The name and the three terms of each perturbation within `accelerations`.

        `compare` gives the size of each, and the effect of leaving it out. There may be none.
        """
        return iter(())

    def validity_warnings(self, t: Array, states: Array) -> list[str]:
        """Warnings about times and states at which the equations are not to be trusted."""
        return []

    @cached_property
    def _reads_kernels(self) -> bool:
        return is_inertial(self) and is_tabulated(self)

    # ---- What follows

    @property
    def use(self) -> str:
        """The name of the model's plugin. It is `PLUGIN:NAME` if a built-in model has the name."""
        name = registry.name_of("model", type(self))
        if registry.shadows("model", name):  # or it would pass for that model, here and in exports
            return registry.full_name("model", type(self))
        return name.removeprefix(f"{registry.BUILT_IN}:")

    @property
    def speed_m_s(self) -> float:
        """The unit of speed."""
        return 1e3 * self.length_km / self.time_s

    @property
    def time_days(self) -> float:
        """The unit of time, in days."""
        return self.time_s / DAY_S

    def body(self, name: str) -> Body:
        """The constants of one of the model's bodies, in any letter case."""
        if name not in self.masses and (name := plain(name)) not in self.masses:
            hint = did_you_mean(name, self.masses)
            raise InputError(f"The model '{self.use}' has no body '{name}'. {hint}")
        return self.masses[name]

    def parameters_at(self, t: ArrayLike) -> Terms:
        """`parameters` over an array of times: each is a number, or has the shape of `t`."""
        t = np.asarray(t, float)
        if type(self).breaks is Model.breaks or not t.size:
            return self.parameters(self.start_time)
        edges = np.r_[t.min(), self.breaks(t.min(), t.max()), t.max()]
        middles = (edges[:-1] + edges[1:]) / 2
        if len(middles) == 1:
            return self.parameters(middles[0])
        used, index = np.unique(edges[1:-1].searchsorted(t, "right"), return_inverse=True)
        return np.array([self.parameters(time) for time in middles[used]]).T[:, index]

    def seconds(self, t: ArrayLike) -> Array:
        """The model's times in seconds."""
        t = np.asarray(t, float)
        return self.to_inertial(t, np.zeros((*t.shape, 6)))[0]

    def time_at(self, seconds: ArrayLike) -> Array:
        """The inverse of `seconds`."""
        seconds = np.asarray(seconds, float)
        return self.from_inertial(seconds, np.zeros((*seconds.shape, 6)))[0]

    def relative(self, body: str, t: ArrayLike, states: Array) -> Array:
        """States as seen from a body: km and km/s on inertial axes."""
        t = np.broadcast_to(np.asarray(t, float), states.shape[:-1])
        return self.to_inertial(t, states)[1] - self.to_inertial(t, self.state_of(body, t))[1]

    def absolute(self, body: str, t: ArrayLike, relative: Array) -> Array:
        """The inverse of `relative`."""
        t = np.broadcast_to(np.asarray(t, float), relative.shape[:-1])
        seconds, center = self.to_inertial(t, self.state_of(body, t))
        return self.from_inertial(seconds, center + relative)[1]

    def from_model(self, other: "Model", t: ArrayLike, states: Array) -> tuple[Array, Array]:
        """Another model's times and states in this one, measured from the lightest body of both.

        The two share a clock in seconds and inertial axes, as the legs of a trajectory do.
        """
        shared = [body for name, body in other.masses.items() if name in self.masses]
        if not shared:
            raise InputError(
                f"A model of {', '.join(other.masses)} shares no body with one of "
                f"{', '.join(self.masses)}, so nothing places the one in the other."
            )
        body, here = min(shared, key=lambda body: body.gm).name, self.time_at(other.seconds(t))
        return here, self.absolute(body, here, other.relative(body, t, states))

    def system_of(self, body: str) -> System | None:
        """The system of a body and the one that it circles, if the model has both."""
        if self.system and self.system.secondary.name == body:
            return self.system
        parent = self.body(body).parent
        return System.parse(f"{parent}-{body}") if parent in self.masses else None

    @cached_property
    def _fault(self) -> str | None:
        """What is wrong with the shapes that the five methods return, or None if nothing is."""
        t, states = np.full(3, self.start_time), np.full((3, 6), 0.123)
        p = self.parameters(self.start_time)
        with np.errstate(all="ignore"):
            if (count := len(self.accelerations(t[0], list(states[0]), p, NUMERIC))) != 3:
                return f"accelerations gives {count} terms. Give three, without the velocity."
            if any(len(state) != 6 for state in self.body_states(t[0], p, NUMERIC).values()):
                return "body_states must give each body six terms: its position and velocity."
            pair = t, states
            for name in ("to_inertial", "from_inertial"):
                pair = getattr(self, name)(*pair)
                if [np.shape(part) for part in pair] != [t.shape, states.shape]:
                    return f"{name} must give times and states, of the shapes that it takes."
        if self._parameters_change_without_break():
            return (
                "parameters change with time where `breaks` gives no time for it, so arcs would "
                "fly on with stale ones. Define `breaks`, in the model or in its force. To add a "
                "force to a built-in model, write a tubeway.Force and list it in `forces`."
            )
        return None

    def _parameters_change_without_break(self) -> bool:
        """Whether the parameters differ between two times that no break divides."""
        first, start, last = None, self.start_time, self.span[1]
        with suppress(InputError):  # beyond the model's tables
            for t in (start + 10.0**power for power in range(-3, 8)):
                if t >= last or len(self.breaks(start + 1e-3, t + 1e-3)):
                    break
                p = np.asarray(self.parameters(t), float).tobytes()
                first = p if first is None else first
                if p != first:
                    return True
        return False

    @staticmethod
    def named(use: str, **keys: Any) -> "Model":
        """A model by its plugin's name: `Model.named("bicircular", system="earth-moon")`."""
        return registry.load("model", use)._checked(**keys)

    @staticmethod
    def three_body(system: System | str, **keys: Any) -> "Model":
        """The model in which a stage runs when it is given none."""
        return Model.named("tubeway:cr3bp", system=system, **keys)
