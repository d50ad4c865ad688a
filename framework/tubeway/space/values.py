"""What stages produce and pass on: the base of all values, and the plain table."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, Self

import numpy as np

from tubeway.errors import InputError, did_you_mean
from tubeway.space.arrays import Array
from tubeway.space.interchange import data_frame, qtable
from tubeway.space.reference import Referable
from tubeway.space.systems import System

TYPES: dict[str, type["Value"]] = {}


@dataclass(frozen=True, eq=False)
class Value(Referable):
    """A stage's product. Subclass it as a frozen dataclass with a `tag` of the form `"name/1"`.

    The store keeps its fields, which may be arrays, numbers, strings, systems, specs, other values,
    and lists and dicts of these. When the fields change, raise the tag's version and teach `unpack`
    the old one.
    """

    tag: ClassVar[str]
    """The name and the version under which the store keeps this type."""
    metrics: ClassVar[Mapping[str, str]] = {}
    """The metrics that `measure` gives, with their meanings."""

    def __init_subclass__(cls) -> None:
        if "tag" in cls.__dict__:
            name, _, version = cls.tag.partition("/")
            if not (name and version.isdecimal()):
                raise InputError(
                    f"The tag '{cls.tag}' of {cls.__name__} needs a name and a version. "
                    f'Write it as "{name or "name"}/1".'
                )
            TYPES[name] = cls

    @property
    def system(self) -> System | None:
        """The system that a stage inherits from this value."""
        return None

    def measure(self, system: System | None) -> dict[str, Any]:
        """The metrics that every value of this type has, in a stage of the given system."""
        return {}

    def pack(self) -> dict[str, Any]:
        """What the store keeps."""
        return {part.name: getattr(self, part.name) for part in fields(self)}

    @classmethod
    def unpack(cls, parts: dict[str, Any], version: int) -> Self:
        """The value again, from what `pack` gave under that version of the tag."""
        return cls(**parts)

    def _repr_html_(self) -> str:
        import tubeway  # how a value looks is decided far above this layer

        return tubeway.Result(self)._repr_html_()


@dataclass(frozen=True, eq=False)
class Table(Value):
    """Named columns of equal length. `table["x"]` is a column, and `len(table)` counts the rows."""

    columns: dict[str, Array]
    """The columns, in order."""
    notes: dict[str, Any] = field(default_factory=dict)
    """What applies to every row, such as μ."""
    system: System | None = field(default=None, kw_only=True)
    """The system that a stage inherits from it. By default that of the stage that made it."""

    tag = "table/1"
    metrics: ClassVar[Mapping[str, str]] = {"rows": "The number of rows."}

    def __post_init__(self) -> None:
        columns = {name: np.asarray(column) for name, column in self.columns.items()}
        if len({len(column) for column in columns.values()}) > 1:
            raise ValueError("The columns of a table must have one length.")
        object.__setattr__(self, "columns", columns)

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    def __getitem__(self, column: str) -> Array:
        if column not in self.columns:
            hint = did_you_mean(str(column), self.columns)
            raise KeyError(f"The table has no column '{column}'. {hint}")
        return self.columns[column]

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def to_astropy(self) -> Any:
        """An `astropy.table.QTable`. Each column has the unit in its name, and dates are times."""
        return qtable(self.columns, self._all_notes())

    def to_pandas(self) -> Any:
        """A `pandas.DataFrame`, with dates in UTC and the units in `attrs`. It needs pandas."""
        return data_frame(self.columns, self._all_notes())

    def _all_notes(self) -> dict[str, Any]:
        system = {"system": self.system.name, "mu": self.system.mu} if self.system else {}
        return system | self.notes

    def measure(self, system: System | None) -> dict[str, Any]:
        return {"rows": len(self)}
