"""The key `max_eclipse` of `transfer` and `refine`, and the starts that meet it best."""

from typing import Annotated, TypeAlias

import numpy as np
from pydantic import AfterValidator, Discriminator, Tag

from tubeway import (
    BodyName,
    Duration,
    EclipseLimit,
    InputError,
    Model,
    Shadow,
    Trajectory,
    Transition,
)
from tubeway_plugins.keys import blamed

DATES = 28  # tried in a window: for a week and a 9:2 halo, one falls in each sunlit stretch
SMOOTHING = np.array([0.01, 0.1, 1.0, 0.1, 0.01])  # so that the middle of a stretch ranks first


def _check_longest(given: Duration) -> Duration:
    if given.value < 0:
        raise InputError(f'{given} is less than no eclipse at all. Give "0 min" or more.')
    if given.value and not given.dimensional:
        raise InputError(f'{given} needs a unit. Did you mean "{given} min"?')
    return given


Longest: TypeAlias = Annotated[Duration, AfterValidator(_check_longest)]
MaxEclipse: TypeAlias = Annotated[
    Annotated[Longest, Tag("for all")] | Annotated[dict[BodyName, Longest], Tag("by body")],
    Discriminator(lambda given: "by body" if isinstance(given, dict) else "for all"),
]


def eclipse_limit(model: Model, given: MaxEclipse | None) -> EclipseLimit | None:
    """The limit that the key states. One time stands for every body's."""
    if given is None or given == {}:
        return None
    with blamed("max_eclipse"):
        if isinstance(given, Duration):
            given = {shadow.body: given for shadow in Shadow.all_in(model)}
        return EclipseLimit(model, {body: longest.value for body, longest in given.items()})


def starts_by_eclipse(
    limit: EclipseLimit, transition: Transition, pieces: list[Trajectory], window_s: float
) -> list[float]:
    """Starts in a window, in order of the time by which the guess's eclipses are then too long.

    A guess from one autonomous model may start at any time. Any other keeps to the starts at which
    the bodies stand as it needs them.
    """
    models = [leg.model for piece in pieces for leg in piece.legs]
    free = all(model.autonomous and model.system == models[0].system for model in models)
    grid = transition.epoch_s + window_s * (np.arange(DATES) + 0.5) / DATES
    starts = grid if free else np.array(fitting := transition.start_times(window_s))
    excess_s = np.array([limit.excess_s(Trajectory(tuple(transition.guess(t)))) for t in starts])
    if not excess_s.any():
        return transition.start_times(window_s) if free else fitting
    if free:
        excess_s = np.convolve(np.pad(excess_s, 2, "edge"), SMOOTHING, "valid")
    return starts[np.argsort(excess_s, kind="stable")].tolist()
