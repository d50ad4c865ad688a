"""CSV: tables and sampled paths, with a header row."""

import csv
import re
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from tubeway import DAY_S, Array, Epoch, InputError, Table, Tube, Value
from tubeway_plugins.formats.csv_cells import escape_formula, parse_column, read_columns
from tubeway_plugins.formats.csv_metadata import SCALES, CsvMetadata
from tubeway_plugins.formats.custom_values import is_custom, table_of
from tubeway_plugins.formats.dated import EphemerisFormat
from tubeway_plugins.formats.frames import FramedFormat, in_frame, legs_of
from tubeway_plugins.formats.segments import (
    Segment,
    check_frame,
    errors_at,
    file_error,
    normalize_segment,
    select_object,
)
from tubeway_plugins.results import COMPONENTS, COMPONENTS_KM
from tubeway_plugins.spice.origins import is_ephemeris

EPOCH = re.compile(rf"(?i)epoch(?:_({SCALES}))?")
BLOCK_ROWS = 50_000  # that are turned into text at a time


class Csv(EphemerisFormat):
    """A header row, then a row for each sample of a path or each row of a table.

    A table's notes, such as its μ, become columns.
    """

    target: Annotated[str, BeforeValidator(str)] | None = None
    """The object whose rows to read, if there are several, or the name to write under `object`."""

    extensions = (".csv", ".tsv")

    def write(self, value: Value, path: Path) -> None:
        value = table_of(value) if is_custom(value) else value
        if isinstance(value, Table):
            refuse_frames(self)
        columns = _flatten_table(value) if isinstance(value, Table) else self._samples(value)
        with path.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file, delimiter="\t" if path.suffix.lower() == ".tsv" else ",")
            writer.writerow(map(escape_formula, columns))
            for start in range(0, len(next(iter(columns.values()), ())), BLOCK_ROWS):
                block = [_cells(column[start : start + BLOCK_ROWS]) for column in columns.values()]
                writer.writerows(zip(*block, strict=True))

    def read(self, path: Path) -> Value:
        """A trajectory if the file has dates, states in km, a frame and a centre; else a table."""
        columns, lines = read_columns(path)
        named = {re.sub(r"\W+", "_", name.lower()).strip("_"): c for name, c in columns.items()}
        dated = "t_tdb_s" in named or any(map(EPOCH.fullmatch, named))
        if lines and dated and named.keys() >= set(COMPONENTS_KM):
            metadata = CsvMetadata(path, self.text(path), named, lines)
            if metadata.has("frame") and metadata.has("center"):
                _require_numbers(named, path, lines)
                return self.trajectory(self._segments(metadata), path)
        return Table(columns)

    def _segments(self, metadata: CsvMetadata) -> list[Segment]:
        """A segment for each run of the object's rows with one leg, frame and centre."""
        path, columns, lines, kernels = metadata.path, metadata.columns, metadata.lines, self.spice
        metadata.require_km()
        chosen = np.arange(len(lines))
        if (names := metadata.objects()) is not None:
            chosen = chosen[select_object(names.tolist(), self.target, path, lines.tolist())]
        elif self.target:
            raise InputError(f"'{path}' names no objects. Leave it out.", "target")
        seconds, states = _seconds(metadata), np.column_stack([columns[k] for k in COMPONENTS_KM])
        centers, frames = metadata.centers(kernels), metadata.frames(kernels)
        legs = [np.char.lower(columns[k].astype(str)) for k in ("leg", "segment") if k in columns]
        labels = np.column_stack([centers, frames, *legs])[chosen]
        segments = []
        for rows in np.split(chosen, 1 + np.flatnonzero((labels[1:] != labels[:-1]).any(axis=1))):
            part = Segment(centers[rows[0]], seconds[rows], states[rows], str(frames[rows[0]]))
            with errors_at(path, lines[rows[0]]):
                check_frame(part.frame, part.center, 0.0, kernels)
            segments.append(normalize_segment(part, path, lines[rows], kernels))
        return segments

    def _samples(self, value: Value) -> dict[str, Array]:
        legs = self.clip_to_span(legs_of(value, "CSV"))
        framed = in_frame(legs, self.frame, self.center)
        if len({part.rotating for part in framed}) > 1:
            raise InputError("The legs are in different kinds of frame. Choose one with --frame.")
        counts, model = [len(leg.t) for leg in legs], legs[0].model
        seconds = np.concatenate([leg.seconds for leg in legs])
        dimensional = model.system is None or model.system.dimensional

        columns = {"arc" if isinstance(value, Tube) else "leg": np.repeat(range(len(legs)), counts)}
        if is_ephemeris(model):
            columns["epoch"] = np.char.add(Epoch.iso_all(seconds, "TDB", digits=6), " TDB")
        columns["t_tdb_s" if is_ephemeris(model) else "t"] = np.concatenate([leg.t for leg in legs])
        if dimensional:
            columns["days"] = (seconds - (0 if isinstance(value, Tube) else seconds[0])) / DAY_S
        names = COMPONENTS_KM if dimensional and not framed[0].rotating else COMPONENTS
        columns |= dict(zip(names, np.vstack([part.states for part in framed]).T, strict=True))
        if any(leg.thrust is not None for leg in legs):
            thrusts = [np.zeros((len(g.t), 3)) if g.thrust is None else g.thrust for g in legs]
            columns["thrust_m_s2"] = np.linalg.norm(np.vstack(thrusts), axis=1)
        if all(leg.mass_kg is not None for leg in legs):
            columns["mass_kg"] = np.concatenate([np.asarray(leg.mass_kg) for leg in legs])
        columns["frame"] = np.repeat([part.frame for part in framed], counts)
        columns["center"] = np.repeat([part.center for part in framed], counts)
        return columns | ({"object": np.full(sum(counts), self.target)} if self.target else {})


def refuse_frames(options: FramedFormat) -> None:
    """Raise `InputError` if a frame, a centre or a span is given, since a table has none."""
    if options.frame or options.center:
        raise InputError("A table has no frame to convert. Leave out --frame and --center.")
    for key in sorted(options.model_fields_set - {"frame", "center"}):
        if getattr(options, key):
            raise InputError(f"A table is written as it is. Leave out {key}.", key)


def _require_numbers(columns: dict[str, Array], path: Path, lines: list[int]) -> None:
    for name in (name for name in ("t_tdb_s", *COMPONENTS_KM) if name in columns):
        if columns[name].dtype.kind != "U":
            continue
        for cell, line in zip(columns[name], lines, strict=True):
            if parse_column([cell], ",").dtype.kind == "U" or "," in cell:
                raise file_error(path, line, f"'{cell:.40}' under {name} is not a plain number.")


def _seconds(metadata: CsvMetadata) -> Array:
    """The rows' times. `t_tdb_s` has more digits than `epoch`, until a spreadsheet rounds it."""
    columns = metadata.columns
    if not (name := next(filter(None, map(EPOCH.fullmatch, columns)), None)):
        return columns["t_tdb_s"]
    seconds = metadata.seconds(columns[name[0]].astype(str).tolist(), name[1])
    given = columns.get("t_tdb_s", seconds)
    if (wrong := np.abs(given - seconds) > 1.0).any():
        problem = "epoch and t_tdb_s disagree. Remove the column that is out of date."
        raise file_error(metadata.path, metadata.lines[wrong.argmax()], problem)
    return np.where(np.abs(given - seconds) < 1e-6, given, seconds)


def _flatten_table(table: Table) -> dict[str, Array]:
    """The columns, those of vectors split up, then a column for each note."""
    columns = {}
    for name, column in table.columns.items():
        if column.ndim == 1:
            columns[name] = column
        else:
            parts = column.reshape(len(column), int(np.prod(column.shape[1:]))).T
            columns |= {f"{name}_{index}": part for index, part in enumerate(parts)}
    for name, note in table.notes.items():
        if isinstance(note, str | int | float):
            columns.setdefault(name, np.broadcast_to(note, len(table)))
    return columns


def _cells(column: Array) -> list[Any]:
    cells = column.tolist()
    if column.dtype.kind == "f":
        return [None if cell != cell else cell for cell in cells]
    return cells if column.dtype.kind in "iub" else [escape_formula(cell) for cell in cells]
