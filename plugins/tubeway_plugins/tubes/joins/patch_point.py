"""The `patch-point` stage: the cheapest join of two tubes, in the patched three-body model.

Gómez, Koon, Lo, Marsden, Masdemont and Ross, "Invariant Manifolds, the Spatial Three-Body Problem
and Space Mission Design". Each tube is a bundle of arcs, and `Meeting` finds where the two meet for
the least burn.
"""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from tubeway import (
    Context,
    Figure,
    InputError,
    PositiveDuration,
    Result,
    Scene,
    Stage,
    Terminus,
    Trajectory,
    Tube,
    fly,
    standard_figures,
)
from tubeway_plugins.models.checks import check_autonomous, check_conservative
from tubeway_plugins.phase_space.conics import BASELINES, baselines
from tubeway_plugins.phase_space.patching import longitude
from tubeway_plugins.phase_space.termini import check_terminus
from tubeway_plugins.tubes.joins.bundles import from_terminus, on_tube
from tubeway_plugins.tubes.joins.join import Meeting, check_models, shared_body


class PatchPoint(Stage[Trajectory]):
    """The cheapest one-burn join of two tubes, of one system or of two that share a body.

    It searches the place of the join and the phase between the systems. A side with a terminus
    flies from that periapsis at its tube's energy, inside the tube if the join lies beyond the
    neck, and outside it if the join lies in the terminus's own realm.
    """

    origin: Tube
    """The unstable tube to leave by."""
    target: Tube
    """The stable tube to arrive by."""
    start: Terminus | None = None
    """The periapsis to start from. Without it the trajectory starts at the origin's orbit."""
    end: Terminus | None = None
    """The periapsis to end at. Without it the trajectory ends at the target's orbit."""
    max_duration: PositiveDuration | None = None
    """The longest flight. Each side is also limited by its tube's duration."""

    metrics: ClassVar = BASELINES | {
        "phase_deg": "How far the target's secondary leads the origin's at the start.",
    }

    def check(self, context: Context) -> None:
        for key, tube, kind in (
            ("origin", self.origin, "unstable"),
            ("target", self.target, "stable"),
        ):
            if tube.kind != kind:
                raise InputError(f'It must be a tube with kind = "{kind}".', key)
            check_autonomous(tube.model, key)
        check_models(self.model, [self.origin, self.target], "target")
        shared_body(self.origin.system, self.target.system, "target")
        for key, tube, place in ("start", self.origin, self.start), ("end", self.target, self.end):
            if place and place.c3:
                words = "The tube sets the energy here. Remove it, or use a 'transfer' stage."
                raise InputError(words, f"{key}.c3")
            if place:
                check_conservative(tube.model, "A terminus takes the energy of its tube", key)
                check_terminus(tube.model, place, key)

    def run(self, context: Context) -> Result:
        meeting = Meeting(
            from_terminus(self.origin, self.start, "start") if self.start else on_tube(self.origin),
            from_terminus(self.target, self.end, "end") if self.end else on_tube(self.target),
        )
        model = self.origin.model
        max_days = self.max_duration.of(model) * model.time_days if self.max_duration else np.inf
        with context.progress("Searching for the patch point"):
            legs = meeting.legs(*meeting.cheapest(max_days))
        trajectory = Trajectory(legs, self.start, self.end)
        first, second = (longitude(leg.model, legs[0].seconds[0]) for leg in legs)
        metrics = baselines(trajectory) | {"phase_deg": np.degrees(second - first) % 360}
        return Result(trajectory, metrics, figures=lambda: _figures(meeting, trajectory))


def _figures(meeting: Meeting, trajectory: Trajectory) -> Iterator[Figure]:
    sides = meeting.origin, meeting.target
    for side, leg in zip(sides, trajectory.legs, strict=True):
        scene = Scene(
            f"The {side.tube.kind} tube and the trajectory: {side.system.name}", leg.model
        )
        scene.bodies().libration_points().forbidden(float(leg.model.jacobi_constant(leg.states[0])))
        yield scene.tube(side.tube, f"{side.tube.kind} tube", side.tube.kind).trajectory(trajectory)
    yield from standard_figures(trajectory)

    # The section through the patch point is a cylinder about the central body, or a plane of x.
    labels = ("radial", "transverse") if meeting.central_body else ("x", "y")
    figure = Figure("The tubes' cuts at the patch point", *(f"{n} velocity (m/s)" for n in labels))
    ends = trajectory.legs[0].states[-1], trajectory.legs[1].states[0]
    patch = np.array([meeting.coordinates(s, end) for s, end in zip(sides, ends, strict=True)])
    speed = meeting.origin.model.speed_m_s
    for side in sides:
        tube, cut = side.tube, []
        every = slice(None, None, 1 + len(tube.starts) // 400)
        for leg in fly(tube.model, tube.starts[every], 0.0, tube.durations[every]):
            seen = meeting.coordinates(side, leg.states)
            height = seen[:, 0] - patch[0, 0]
            i = np.flatnonzero(height[:-1] * height[1:] < 0)
            share = (height[i] / (height[i] - height[i + 1]))[:, None]
            cut.append((seen[i] + share * (seen[i + 1] - seen[i]))[:, 3:5])
        figure.points(speed * np.concatenate(cut), f"{tube.kind} tube", tube.kind, size=3)
    yield figure.line(speed * patch[:, 3:5], "burn", "ink")
