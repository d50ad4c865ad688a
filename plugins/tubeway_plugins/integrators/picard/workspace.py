"""The layout of the one array through which Python, the stepper and a model's kernels talk.

It is a table with a column for each node of a step. The first rows hold scalars instead.
"""

from enum import IntEnum

from tubeway import Array
from tubeway_plugins.integrators.machine_code import aligned
from tubeway_plugins.integrators.picard.nodes import NODES

LOGGED_STEPS = 32  # after which the stepper returns, so that samples are drawn and interrupts heard


class Cell(IntEnum):
    """The scalars, by their place in the flattened array."""

    TIME = 0
    UNTIL = 1  # the time up to which the parameters hold
    STEP = 2  # the length planned for the next step
    TAKEN = 3  # in the steps that `Flight.max_steps` counts
    LOGGED = 4
    MAX_STEPS = 5
    TOLERANCE = 6
    INSTANT = 7
    FIELDS = 8  # the numbers of gravity fields, of edges and of events
    EDGES = 9
    EVENTS = 10
    WATCHED = 11  # the first row of the edges' values, which the events' follow
    COARSE = 12  # 1 while only the lower degrees of the fields are wanted
    PREPARE = 13  # the addresses of the model's kernels
    SUM_FIELDS = 14
    ACCELERATE = 15
    LINEARISE = 16
    WATCH = 17
    MATRIX = 18  # 1 if the transition matrix is wanted
    READS_VELOCITY = 19  # 1 if the accelerations depend on it
    START = 22  # the 42 numbers at `TIME`: the state, then the transition matrix row by row


class Row(IntEnum):
    """The first row of each block of values at the nodes."""

    TURNS = 4  # the angle by which the acceleration turns from each node to the next
    TIMES = 5
    STATES = 6  # as at `Cell.START`
    ACCELERATIONS = 48
    JACOBIAN = 51  # of the accelerations by the state, row by row
    PLACES = 69  # at which a field is to be summed. The search for zeros borrows them
    FREE = 72  # the kernels' own


LOGGED_ROWS = 8  # of each step: its turns, its times and its states


class Outcome(IntEnum):
    """Why the stepper has returned."""

    ARRIVED = 0
    FAILED = 1
    PAUSED = 2  # the log is full
    CROSSING = 3  # an event may have a zero in the step that it has just taken


def new_table(rows: int) -> Array:
    """A table of zeros that starts on a cache line, so that no vector straddles two."""
    return aligned(rows * NODES).reshape(rows, NODES)
