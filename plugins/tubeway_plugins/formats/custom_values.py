"""Export of a value type that a plugin defines: as plain data for JSON, and as a table for CSV."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from tubeway import InputError, Leg, Model, Orbit, Spec, System, Table, Trajectory, Tube, Value


def is_custom(value: object) -> bool:
    """Whether a value is of none of the types that the formats know."""
    return isinstance(value, Value) and not isinstance(
        value, Table | Trajectory | Orbit | Leg | Tube
    )


def fields_of(item: Any) -> Any:
    """What the store would keep of a value, with values, models and specs in it as mappings."""
    if isinstance(item, Value):
        return fields_of(item.pack())
    if isinstance(item, Model):
        return item.exported()
    if isinstance(item, Spec):
        return item.model_dump(mode="json", exclude_none=True)
    if isinstance(item, System):
        units = {"length_km": item.length_km, "time_s": item.time_s} if item.dimensional else {}
        return {"name": item.name, "mu": item.mu} | units
    if isinstance(item, Mapping):
        return {str(key): fields_of(part) for key, part in item.items()}
    if isinstance(item, list | tuple):
        return [fields_of(part) for part in item]
    if isinstance(item, complex | np.ndarray | np.generic) and np.iscomplexobj(item):
        return {"real": np.real(item), "imaginary": np.imag(item)}
    return item


def table_of(value: Value) -> Table:
    """A value's arrays as columns, and its numbers and words repeated in each row.

    Arrays that are shorter than the longest are padded with empty cells.
    """
    leaves = {name: np.asarray(leaf) for name, leaf in _leaves("", fields_of(value))}
    if not leaves:
        raise InputError(f"A {type(value).__name__} holds no arrays or numbers. Export a table.")
    rows = max((len(leaf) for leaf in leaves.values() if leaf.ndim), default=1)
    columns = {}
    for name, leaf in leaves.items():
        if leaf.ndim and len(leaf) < rows:
            blank = np.full((rows - len(leaf), *leaf.shape[1:]), None)
            leaf = np.concatenate([np.where(leaf == leaf, leaf.astype(object), blank[:1]), blank])
        columns[name] = leaf if leaf.ndim else np.full(rows, leaf)
    return Table(columns)


def _leaves(name: str, item: Any) -> Iterator[tuple[str, Any]]:
    """Arrays, numbers and words, under names joined with dots."""
    if isinstance(item, list) and not _is_array(item):
        item = {str(index): part for index, part in enumerate(item)}
    if isinstance(item, dict):
        for key, part in item.items():
            yield from _leaves(f"{name}.{key}" if name else key, part)
    elif item is not None:
        yield name, item


def _is_array(items: list[Any]) -> bool:
    try:
        return np.asarray(items).dtype != object
    except ValueError:  # its rows differ in length
        return False
