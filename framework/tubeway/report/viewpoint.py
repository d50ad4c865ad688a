"""A scene's frame and origin, and the transformation of any model's states into it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tubeway.errors import InputError, SolverError
from tubeway.report.display_units import Units, units_of
from tubeway.space.arrays import Array, norm
from tubeway.space.bodies import BODIES, Body
from tubeway.space.frames import RotatingFrame
from tubeway.space.leg import Leg
from tubeway.space.model import Model
from tubeway.space.spec import plain
from tubeway.space.systems import POINTS, System

SAMPLES = 20_000
MAX_DRAWN = 400_000  # samples, of which a figure keeps 30,000


class Viewpoint:
    """A rotating frame if it has a `system`, and otherwise inertial axes about `center`.

    `model` places the bodies for any model that lacks some of them.
    """

    def __init__(self, frame: System | Model | str, center: str | None) -> None:
        self.model = frame if isinstance(frame, Model) else None
        if isinstance(frame, Model):
            self.system = frame.system
        else:
            self.system = None if frame == "inertial" else System.parse(frame)
        if self.system is None and center is None:
            raise InputError('An inertial scene needs a center, such as center="earth".')
        self.center = plain(center or self.frame_bodies[-1])
        if self.center not in self.frame_bodies:
            raise InputError(f"The center of this scene must be {' or '.join(self.frame_bodies)}.")

    @property
    def frame_bodies(self) -> list[str]:
        """The bodies that define the frame."""
        system = self.system
        return [system.primary.name, system.secondary.name] if system else [self.center]

    @property
    def units(self) -> Units:
        """The units of the axes."""
        return units_of(self.system or (self.model.system if self.model else None))

    @property
    def perturbed_model(self) -> Model | None:
        """The model, if it is autonomous in this frame and has forces beyond the CR3BP's."""
        model = self.model
        if not (model and self.system and model.system == self.system) or model.is_cr3bp:
            return None
        return model if model.has_rotating_frame and model.autonomous else None

    def label(self, axis: str) -> str:
        """The title of an axis."""
        return f"{axis} from {self.center.title()}" + self.units.length

    def has_bodies(self, model: Model) -> bool:
        """Whether a model has the bodies that define the frame."""
        return all(name in model.masses for name in self.frame_bodies)

    def anchor(self, models: Sequence[Model]) -> None:
        """Set `model`, if there is none yet, to the first that has the frame's bodies."""
        self.model = self.model or next(filter(self.has_bodies, models), None)

    def transform(self, model: Model, t: Array, states: Array) -> Array:
        """A model's states: nondimensional if the frame rotates, or else in km and km/s."""
        self.anchor([model])
        if not self.has_bodies(model):
            host = self.model or (self.system and Model.three_body(self.system))
            if not host or host.masses.keys().isdisjoint(model.masses):
                raise InputError(
                    f"A path among {', '.join(model.masses)} cannot be drawn about {self.center}."
                )
            model, (t, states) = host, host.from_model(model, t, states)
        if model.is_cr3bp and model.system == self.system:
            return states
        if self.system:
            return RotatingFrame(model, self.system).from_model(t, states)
        return model.relative(self.center, t, states)

    def tracks(self, leg: Leg) -> dict[str, Array]:
        """The drawn paths, during a leg, of the bodies that circle one of the frame's."""
        t, model = leg.t[:: 1 + len(leg.t) // 2000], leg.model
        t = np.union1d(t, np.linspace(leg.t[0], leg.t[-1], 30))
        circling = [b.name for b in model.masses.values() if b.parent in self.frame_bodies]
        moving = [name for name in circling if name not in self.frame_bodies]
        return {
            name: self.drawn(self.transform(model, t, model.state_of(name, t))) for name in moving
        }

    def drawn(self, rows: Array) -> Array:
        """Positions from `see`, or their x and y alone, as the axes measure them."""
        positions = np.pad(rows[:, :3], [(0, 0), (0, max(3 - rows.shape[1], 0))])
        if self.system is None:
            return positions
        origin = self.frame_bodies.index(self.center) - self.system.mu
        return (positions - [origin, 0.0, 0.0]) * self.system.length_km

    def fixed_bodies(self) -> list[Body]:
        """The bodies that stay in place."""
        if self.system:
            return [self.system.primary, self.system.secondary]
        known = self.model.masses if self.model else BODIES
        return [known[self.center]] if self.center in known else []

    def fixed(self, name: str) -> tuple[Array, float]:
        """The drawn position and the radius of a libration point, or of a body at rest."""
        if self.system and name.upper() in POINTS:
            try:
                point = (
                    self.perturbed_model.libration_point(name)
                    if self.perturbed_model
                    else self.system.point(name)
                )
            except SolverError:  # the model has no such point, so nothing is drawn
                point = np.full(6, np.nan)
            return self.drawn(point[None])[0], 0.0
        for index, body in enumerate(self.fixed_bodies()):
            if body.name == plain(name):
                x = index - self.system.mu if self.system else 0.0
                return self.drawn(np.array([[x, 0.0]]))[0], body.radius_km
        raise InputError(
            f"'{name}' is not at rest in this scene. Name {' or '.join(self.frame_bodies)}."
        )


def drawable(legs: Sequence[Leg]) -> Sequence[Leg]:
    """Legs thinned for drawing. Each keeps its ends and its closest approach to each body."""
    stride = sum(len(leg.t) for leg in legs) // MAX_DRAWN
    if stride < 2:
        return legs

    def thinned(leg: Leg) -> Leg:
        model, t, states = leg.model, leg.t, leg.states
        nearest = [
            norm(states[:, :3] - model.state_of(b, t)[..., :3]).argmin() for b in model.masses
        ]
        kept = np.union1d(np.arange(0, len(t), stride), [*nearest, len(t) - 1])
        thrust = None if leg.thrust is None else leg.thrust[kept]
        return replace(leg, t=t[kept], states=states[kept], thrust=thrust, mass_kg=None)

    return [thinned(leg) for leg in legs]


def sample_times(legs: Sequence[Leg]) -> list[Array]:
    """Each leg's times, with more between them if they are few, to look smooth in any frame."""
    parts = int(np.clip(SAMPLES // sum(len(leg.t) for leg in legs), 1, 6))
    parts = 1 if any(leg.imported for leg in legs) else parts  # which may be too sparse to fill in
    places = [np.arange((len(leg.t) - 1) * parts + 1) / parts for leg in legs]
    return [np.interp(at, range(len(leg.t)), leg.t) for at, leg in zip(places, legs, strict=True)]
