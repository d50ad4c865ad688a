"""Natural-parameter continuation of a trajectory in its start's time and its termini's angles.

A guess seldom has the inclination, latitude and longitude that are asked for, least of all one that
was designed with no date. So it is first corrected without them, and each is then moved to its
value in steps that the corrector can follow. A start is moved to another time in the same way.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tubeway.errors import SolverError
from tubeway.numerics.shooting.nodes import Node
from tubeway.numerics.shooting.scaling import LocalScaling
from tubeway.numerics.shooting.solve import Solution, shoot
from tubeway.space.arrays import unit
from tubeway.space.model import Model
from tubeway.space.terminus import Terminus
from tubeway.space.units import Angle

log = logging.getLogger("tubeway.shooting")

# The longest step of each angle, in radians. The one that costs most to change is moved first.
STEPS = {"inclination": 0.3, "latitude": 0.1, "longitude": 1.0}


@dataclass(frozen=True)
class ContinuationSettings:
    """The lengths of the steps."""

    time_step: float = 0.2
    """Of the trajectory's longest time scale, in which its bodies turn by a radian."""
    least_step: float = 1 / 40
    """Of the longest. Below it the family has a fold, and smaller steps do not help."""
    direct: float = 0.1
    """Of a step. Angles that are all so near their values are asked of `shoot` at once."""
    growth: float = 1.5
    """After a step that works. It is less than the factor of 2 after one that fails."""


SETTINGS = ContinuationSettings()


def continue_to(
    model: Model,
    nodes: Sequence[Node],
    *,
    start: Terminus | None = None,
    end: Terminus | None = None,
    start_time: float | None = None,
    **options: Any,
) -> Solution:
    """`shoot`, for a guess that is far from its termini's angles or from the time of its start.

    The nodes keep their burns, conditions and spans on the way. If a value cannot be reached,
    `SolverError` gives the nearest that was.

    - `start`, `end`: the termini. Their inclination, latitude and longitude are reached in steps.
    - `start_time`: a time, in the model's units, to which the first node is moved in steps.
    - `options`: those of `shoot`.
    """
    work = _Continuation(model, list(nodes), [start, end], options | {"rounds": 0})
    asked = [(k, key) for key in STEPS for k in (0, -1) if getattr(work.termini[k], key, None)]
    places = start, end
    if any(
        abs(work.angle_error(k, key, places[k])) > SETTINGS.direct * STEPS[key] for k, key in asked
    ):
        work.termini = [place and place.replace(**dict.fromkeys(STEPS)) for place in places]
        work.correct(work.nodes)
    else:
        asked = []
    if start_time is not None:
        work.move_start(start_time)
    for k, key in asked:
        work.move_angle(k, key, places[k])
    return shoot(model, work.nodes, start=start, end=end, **options)


@dataclass
class _Continuation:
    """The last trajectory of a continuation, and the termini that it is being corrected to."""

    model: Model
    nodes: list[Node]
    termini: list[Any]
    options: dict[str, Any]

    def correct(self, guess: list[Node]) -> None:
        start, end = self.termini
        self.nodes = shoot(self.model, guess, start=start, end=end, **self.options).nodes

    def angle_error(self, index: int, key: str, place: Any) -> float:
        """By how much an angle of the first or the last node falls short of a terminus's."""
        model, node = self.model, self.nodes[index]
        r, v = np.split(model.relative(place.body, node.t, node.state), 2)
        if key == "inclination":
            now = np.arccos(np.clip(unit(np.cross(r, v)) @ model.pole(place.body, node.t), -1, 1))
        else:
            axes = model.body_fixed_axes(place.body, np.array([node.t]))[0, :3, :3]
            x, y, z = axes @ unit(r)
            now = np.arcsin(z) if key == "latitude" else np.arctan2(y, x)
        turn = getattr(place, key).value - now
        return float(np.angle(np.exp(1j * turn)) if key == "longitude" else turn)

    def move_angle(self, index: int, key: str, place: Any) -> None:
        wanted = getattr(place, key).value

        def attempt(short: float) -> None:
            self.termini[index] = self.termini[index].replace(**{key: Angle(wanted - short)})
            guess = list(self.nodes)
            if key == "inclination":
                guess[index] = _incline(self.model, place.body, guess[index], wanted - short)
            self.correct(guess)

        if (
            left := _step_to_zero(attempt, self.angle_error(index, key, place), STEPS[key], key)
        ) is not None:
            raise SolverError(
                f"The {key} at {place.body} cannot be met near this guess. The nearest found is "
                f"{np.degrees(wanted - left):.1f} deg, and {np.degrees(wanted):.1f} deg is asked "
                "for."
            )

    def move_start(self, time: float) -> None:
        def attempt(short: float) -> None:
            self.correct(_shift_start(self.model, self.nodes, time - short))

        step = SETTINGS.time_step * float(LocalScaling(self.model, self.nodes).time_scale.max())
        if (left := _step_to_zero(attempt, time - self.nodes[0].t, step, "start")) is not None:
            side = "early" if left > 0 else "late"
            raise SolverError(
                "The start cannot be moved so far near this guess. The nearest found is "
                f"{abs(left) * self.model.time_days:.3g} days too {side}."
            )


def _step_to_zero(
    attempt: Callable[[float], None], left: float, longest: float, name: str
) -> float | None:
    """Bring what is `left` to zero. `attempt` is given what a step would leave, and may fail.

    It returns None, or what was still left when the steps had become too short.
    """
    step = longest
    while True:
        ahead = float(np.sign(left)) * max(abs(left) - step, 0.0)
        try:
            attempt(ahead)
        except SolverError as failure:
            log.debug("The %s does not get from %.3g to %.3g short. %s", name, left, ahead, failure)
            if (step := min(step, abs(left)) / 2) < SETTINGS.least_step * longest:
                return left
        else:
            if not ahead:
                return None
            left, step = ahead, min(SETTINGS.growth * step, longest)


def _shift_start(model: Model, nodes: list[Node], start: float) -> list[Node]:
    """The nodes from another time, each in the same place beside the body that governs it.

    The delay fades toward the first fixed node after the start, and those from there on stay.
    """
    scaling, delay = LocalScaling(model, nodes), start - nodes[0].t
    anchor = next((node.t for node in nodes[1:] if node.fixed), np.inf)
    t = scaling.t + delay * np.clip(1 - (scaling.t - scaling.t[0]) / (anchor - scaling.t[0]), 0, 1)
    states = scaling.states(np.arange(len(t)), t, np.zeros((len(t), 1, 6)))[:, 0]
    thrusts = [node.thrust for node in nodes]
    if any(own is not None for own in thrusts):
        old, new = (scaling.affine(np.arange(len(t)), own)[1][:, 3:, 3:] for own in (scaling.t, t))
        turns = new @ np.linalg.inv(old)
        thrusts = [own if own is None else turns[k] @ own for k, own in enumerate(thrusts)]
    first, *rest = (
        node if node.t >= anchor else replace(node, t=float(time), state=state, thrust=thrust)
        for node, time, state, thrust in zip(nodes, t, states, thrusts, strict=True)
    )
    return [replace(first, earliest=start, latest=start), *rest]


def _incline(model: Model, body: str, node: Node, inclination: float) -> Node:
    """The node with its velocity turned about its radius, as little as gives the inclination.

    This also lifts a planar guess out of its plane, where the gradient out of it is zero.
    """
    (r, v), angles = np.split(model.relative(body, node.t, node.state), 2), np.linspace(-1, 1, 1001)
    radial, cosine, sine = unit(r) * (unit(r) @ v), np.cos(angles)[:, None], np.sin(angles)[:, None]
    velocities = radial + cosine * (v - radial) + sine * np.cross(unit(r), v)
    cosines = unit(np.cross(r, velocities)) @ model.pole(body, node.t)
    # Where the inclination is out of reach, the second term keeps the turn small.
    miss = np.abs(np.arccos(np.clip(cosines, -1, 1)) - inclination) + 0.3 * np.abs(angles)
    return replace(node, state=model.absolute(body, node.t, np.r_[r, velocities[np.argmin(miss)]]))
