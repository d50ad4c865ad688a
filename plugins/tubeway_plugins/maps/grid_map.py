"""What periapse and impact maps share: a grid of initial conditions, and the table of fates."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from tubeway import (
    Arcs,
    Array,
    Context,
    Event,
    InputError,
    Leg,
    Model,
    System,
    Table,
    Value,
    check_memory,
    fly,
    propagate,
)

MAX_POINTS = 25_000_000
BYTES_PER_POINT = 68  # a row's columns. Storing and drawing them take as much again
MAX_DURATION = 1e5  # time units
MAX_PIXELS = 1600
SIGNS = {"forward": 1.0, "backward": -1.0}

Columns = dict[str, Array]
Direction = Literal["forward", "backward"]
Count = Annotated[int, Field(ge=2, le=MAX_POINTS)]


@dataclass(frozen=True)
class MapSettings:
    """The tuning of the propagation of a grid, and of the root search along a map's curve."""

    revolutions_per_chunk: int = 80_000
    """The work in one chunk of the grid: about half a second."""
    chunk_size: tuple[int, int] = (16, 16_384)
    """The least and the most points in a chunk: enough to propagate side by side, and few enough to
    bound the memory."""
    local_chunks: int = 12
    """Up to this many chunks run in this process, since so few do not repay starting others."""
    steps_per_revolution: int = 20_000
    """The integrator's step limit. It is far above what a regular arc takes, so that only one that
    stalls in a collision fails."""
    bisections: int = 36
    """The bisections of a root, which bring it to about 1e-11 of a cell."""
    root_residual: float = 1e-4
    """A bracket holds a root, not a jump, if bisection shrinks the function to this fraction of its
    change across the cell."""


SETTINGS = MapSettings()


@dataclass(frozen=True)
class Grid:
    """The centres of equal cells in a box. Cells are numbered with the last axis fastest."""

    spans: Mapping[str, tuple[float, float]]
    shape: tuple[int, ...]

    @staticmethod
    def over(spans: Mapping[str, tuple[float, float]], counts: int | list[int]) -> "Grid":
        """From the key `grid`: one count for every axis, or one for each."""
        shape = (counts,) * len(spans) if isinstance(counts, int) else tuple(counts)
        if len(shape) != len(spans):
            raise InputError(f"Give one count for each of: {', '.join(spans)}.", "grid")
        if (size := math.prod(shape)) > MAX_POINTS:
            raise InputError(
                f"The grid has {size:,} points, and the limit is {MAX_POINTS:,}. Make it coarser.",
                "grid",
            )
        check_memory(BYTES_PER_POINT * size, "grid")
        return Grid(spans, shape)

    @property
    def size(self) -> int:
        """The number of cells."""
        return math.prod(self.shape)

    def at(self, cells: Array) -> Columns:
        """The coordinates of some cells."""
        indices = np.unravel_index(cells, self.shape)
        return {name: self._centres(name, i) for name, i in zip(self.spans, indices, strict=True)}

    def to_array(self, cells: Array, values: Array) -> Array:
        """The whole grid, with the values at their cells and NaN elsewhere."""
        whole = np.full(self.size, np.nan, np.float32)
        whole[cells] = values
        return whole.reshape(self.shape)

    def image_data(self, cells: Array, values: Array) -> tuple[Array, Array, Array]:
        """The arguments of `Figure.image`: the first two axes, at the middle of any others."""
        plane = self.to_array(cells, values)
        while plane.ndim > 2:
            plane = plane[..., plane.shape[-1] // 2]
        kept = [np.arange(0, n, math.ceil(n / MAX_PIXELS)) for n in plane.shape]
        x, y = map(self._centres, self.spans, kept)
        return plane[np.ix_(*kept)].T, x, y

    def _centres(self, name: str, indices: Array) -> Array:
        (low, high), count = self.spans[name], self.shape[list(self.spans).index(name)]
        return low + (high - low) * (indices + 0.5) / count


@dataclass(frozen=True, eq=False)
class MapDefinition(Value, ABC):
    """How a map turns its grid points into initial states, and how it propagates them.

    All states have the Jacobi constant `jacobi`. A negative `duration` propagates backward. The
    store keeps the fields of this class and its subclasses by name, so they cannot be renamed.
    """

    model: Model
    jacobi: float
    duration: float
    tolerance: float | None

    fates: ClassVar[Mapping[str, str]]
    """The fates' names and colours, in the order of their codes."""

    @property
    def system(self) -> System:
        assert self.model.system
        return self.model.system

    @property
    def center(self) -> Array:
        """The secondary's position."""
        return np.array([1 - self.system.mu, 0.0, 0.0])

    @property
    def surface(self) -> float:
        """The secondary's radius."""
        return self.system.secondary.radius_km / self.system.length_km

    @property
    def events(self) -> list[Event]:
        """The events of each arc, besides impacts."""
        return []

    @property
    def expected_revolutions(self) -> float:
        """About how many revolutions one arc makes, as a measure of its cost."""
        return abs(self.duration) / (2 * np.pi)

    @abstractmethod
    def starts(self, points: Columns) -> Array:
        """The initial state at each grid point, or NaN where none is possible."""

    @abstractmethod
    def outcomes(self, starts: Array) -> Columns:
        """Propagate initial states, and give the map's columns. `fate` holds indices of `fates`."""

    def states_at_energy(self, positions: Array, directions: Array) -> Array:
        """States that move along `directions` with the speed that the Jacobi constant gives.

        They are NaN in the forbidden region. In a model that has no such constant it is the
        CR3BP's, and holds only at the start.
        """
        with np.errstate(invalid="ignore", divide="ignore"):
            at_rest = self.model.jacobi_constant(np.hstack([positions, np.zeros_like(positions)]))
            return np.hstack([positions, np.sqrt(at_rest - self.jacobi)[:, None] * directions])

    def arcs(self, starts: Array, events: list[Event] | None = None) -> Arcs:
        """Propagate initial states to their fates, with the map's own events by default."""
        options, max_steps = (
            self._options(events),
            int(SETTINGS.steps_per_revolution * (self.expected_revolutions + 1)),
        )
        return propagate(self.model, starts, 0.0, self.duration, max_steps=max_steps, **options)

    def leg(self, start: Array, events: list[Event] | None = None) -> Leg:
        """The sampled trajectory from one initial state, with the same steps as in `arcs`."""
        return fly(self.model, start, 0.0, self.duration, **self._options(events))[0]

    def _options(self, events: list[Event] | None) -> dict[str, Any]:
        active = self.events if events is None else events
        return {"events": active, "impacts": True, "tolerance": self.tolerance}


@dataclass(frozen=True, eq=False)
class Map(Table):
    """A map's table of fates, with what is needed to propagate any of its points again.

    `release` is the map's definition, and `axes` name the columns of the grid's coordinates.
    """

    release: MapDefinition = field(kw_only=True)
    axes: tuple[str, ...] = field(kw_only=True)

    tag = "map/1"


@dataclass(frozen=True)
class GridResults:
    """The outcomes at those `cells` of a grid that have an initial state."""

    definition: MapDefinition
    grid: Grid
    cells: Array
    columns: Columns

    def table(self) -> Map:
        """The outcomes, with the fates by name."""
        names = np.array(list(self.definition.fates))[self.columns["fate"]]
        notes = {"mu": self.definition.system.mu, "jacobi": self.definition.jacobi}
        axes = tuple(self.grid.spans)
        columns, system = self.columns | {"fate": names}, self.definition.system
        return Map(columns, notes, system=system, release=self.definition, axes=axes)

    def metrics(self) -> dict[str, Any]:
        """The share of each fate, and the number of arcs that failed."""
        fates = self.columns["fate"]
        counts = {n.lower(): int((fates == k).sum()) for k, n in enumerate(self.definition.fates)}
        shares = {f"{n}_fraction": k / len(fates) for n, k in counts.items() if n != "failed"}
        return shares | {"failures": counts["failed"]}

    def image_data(self, values: Array) -> tuple[Array, Array, Array]:
        """A value for each row, as the arguments of `Figure.image`."""
        return self.grid.image_data(self.cells, values)


def compute_map(
    context: Context, definition: MapDefinition, grid: Grid, description: str
) -> GridResults:
    """Propagate every point of a grid, in chunks. Any number of workers gives the same bits."""
    step = int(
        np.clip(
            SETTINGS.revolutions_per_chunk / definition.expected_revolutions, *SETTINGS.chunk_size
        )
    )
    chunks = [range(first, min(first + step, grid.size)) for first in range(0, grid.size, step)]

    def work(chunk: range) -> Columns:
        cells = np.arange(chunk.start, chunk.stop, dtype=np.int32)
        points = grid.at(cells)
        starts = definition.starts(points)
        possible = np.isfinite(starts).all(axis=1)
        known = {name: column[possible] for name, column in (points | {"cell": cells}).items()}
        return known | definition.outcomes(starts[possible])

    mapper: Callable[..., Any] = context.map if len(chunks) > SETTINGS.local_chunks else map
    columns: Columns = {}
    rows = 0
    with context.progress(description, len(chunks)) as advance:
        for part in mapper(work, chunks):
            columns = columns or {name: np.empty(grid.size, c.dtype) for name, c in part.items()}
            for name, column in part.items():
                columns[name][rows : rows + len(column)] = column
            rows += len(part["cell"])
            advance()
    columns = {name: column[:rows] for name, column in columns.items()}
    return GridResults(definition, grid, columns.pop("cell"), columns)


def periodic_roots(
    function: Callable[[Array], Array], x: Array, values: Array, period: float
) -> Array:
    """The roots of a periodic function with jumps and gaps (NaN), from its values at rising `x`.

    All changes of sign are bisected together. One at which the function does not shrink is a jump,
    and is dropped.
    """
    following = np.roll(values, -1)
    changes = (values * following < 0) | (values == 0)
    low, high = x[changes], np.append(x[1:], x[:1] + period)[changes]
    first, jump = values[changes], np.abs(following - values)[changes]
    for _ in range(SETTINGS.bisections):
        middle = (low + high) / 2
        value = function(middle)
        beyond = value * first > 0
        low, high = np.where(beyond, middle, low), np.where(beyond, high, middle)
    return np.sort(middle[np.abs(value) < SETTINGS.root_residual * jump] % period)
