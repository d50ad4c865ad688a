"""What `refine` and `compare` take: a trajectory, revolutions of an orbit, or a list of these."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated, TypeAlias

from pydantic import Field

from tubeway import (
    InputError,
    Leg,
    Orbit,
    PositiveLength,
    Spec,
    Trajectory,
    check_memory,
    norm,
    view,
)
from tubeway_plugins.phase_space.phases import along, phase_near

BYTES_PER_SAMPLE = 400  # the least that correcting a long guess was seen to take


class Revolutions(Spec):
    """Some revolutions of a periodic orbit."""

    orbit: Orbit
    """The orbit."""
    revolutions: float = Field(1.0, ge=0, le=10_000)
    """How many. In a list, the fraction that leads on to the next piece is added."""
    within: PositiveLength | None = None
    """Hold them as a coast this near to the orbit's path. By default they give way to save fuel."""


Piece: TypeAlias = Trajectory | Orbit | Revolutions
Guess: TypeAlias = Piece | Annotated[list[Piece], Field(min_length=1, max_length=1000)]


def as_list(guess: Guess) -> list[Trajectory | Revolutions]:
    """The guess as a list, in which a bare orbit is one revolution."""
    given: Sequence[Piece] = guess if isinstance(guess, list) else [guess]
    return [Revolutions(orbit=p, revolutions=1) if isinstance(p, Orbit) else p for p in given]


def pieces_of(guess: Guess) -> list[Trajectory]:
    """The guess as trajectories, each on its own clock.

    An orbit is entered and left where its neighbours come nearest to it.
    """
    given = as_list(guess)
    repeated = [len(p.orbit.path.t) * p.revolutions for p in given if isinstance(p, Revolutions)]
    check_memory(BYTES_PER_SAMPLE * sum(repeated), "trajectory")
    pieces: list[Trajectory] = []
    for piece, ahead in zip(given, [*given[1:], None], strict=True):
        if isinstance(piece, Trajectory):
            pieces.append(piece)
            continue
        orbit, turns = piece.orbit, piece.revolutions
        enter = phase_near(orbit, pieces[-1].legs[-1], -1) if pieces else None
        leave = phase_near(orbit, ahead.legs[0], 0) if isinstance(ahead, Trajectory) else None
        length = turns * orbit.period
        if enter is not None and leave is not None:
            length += (leave - enter - length) % orbit.period
        if enter is None:
            enter = 0.0 if leave is None else (leave - length) % orbit.period
        if length == 0:
            raise InputError("Zero revolutions need a trajectory on each side.", "trajectory")
        pieces.append(Trajectory((along(orbit, enter, length),)))
    for number, (before, after) in enumerate(pairwise(pieces), 1):
        _check_join(number, before.legs[-1], after.legs[0])
    return pieces


def _check_join(number: int, before: Leg, after: Leg) -> None:
    """Refuse two pieces of one system if the second does not begin near the end of the first."""
    system = before.system
    if system and after.system and system.name == after.system.name:
        end, start = (
            view(g.model, g.t[i], g.states[i], system) for g, i in ((before, -1), (after, 0))
        )
        if (gap := norm((start - end)[:3])) > system.hill_radius / 2:
            apart = f"{gap * system.length_km:.6g}{' km' * system.dimensional}"
            raise InputError(
                f"Piece {number + 1} begins {apart} from the end of piece {number}. "
                "List them in the order flown, with a transfer between different orbits.",
                "trajectory",
            )
