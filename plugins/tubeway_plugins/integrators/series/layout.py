"""The arrays of doubles through which Python, the driver and a model's expansion communicate.

- The *control* array holds scalars: see `Control`.
- The *arc table* has a row for each arc: see `Field`. A row is all that an arc needs to fly on.
- The *lanes* hold the rows that are in flight, transposed, so that each field is one SIMD vector.
- The *tape* holds Taylor series, each as `TERMS` vectors. The state's come first, then the
  transition matrix's, row by row, then the events' functions, and then intermediate results.
- The *hit log* has a row for each zero of an event: see `Hit`.
- The *sample log* has eight vectors for each sample: the arcs' rows, the times and the states.
"""

from enum import IntEnum

MAX_ORDER = 20  # the order that reaches machine precision
TERMS = MAX_ORDER + 1
FLYING = -3  # the status of an arc that has not ended, beside `Flight.ARRIVED` and `Flight.FAILED`


class Control(IntEnum):
    """The places in the control array."""

    ROWS = 0  # in the arc table
    ORDER = 1
    MAX_STEPS = 2
    DENSITY = 3  # samples in each step
    SAMPLE_ROOM = 4  # the capacities of the two logs
    HIT_ROOM = 5
    SAMPLES = 6  # how much of each log the driver has filled
    HITS = 7
    SIZE = 8  # of the state: 6, or 42 with the transition matrix
    EVENTS = 9
    FIELDS = 10  # in a row of the arc table
    EXPANSION = 11  # the address of the model's routine
    DIRECTIONS = 12  # each event's `direction`, from here on


class Field(IntEnum):
    """The places in a row of the arc table.

    The state is followed by the sign of each event's function, then by how many more zeros of each
    event may pass before Python must be asked whether the arc ends, and then by the parameters.
    """

    TIME = 0
    UNTIL = 1  # the time up to which the parameters hold
    STEPS = 2  # taken so far
    STATUS = 3
    STATE = 4


class Hit(IntEnum):
    """The places in a row of the hit log."""

    ROW = 0  # in the arc table
    EVENT = 1
    TIME = 2
    STATE = 3
