"""JSON: a trajectory with its models, so that any program can fly it again, or a table."""

import json
import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from tubeway import Leg, Table, Trajectory, Tube, Value
from tubeway_plugins.formats.csv import refuse_frames
from tubeway_plugins.formats.custom_values import fields_of, is_custom
from tubeway_plugins.formats.frames import FramedFormat, FramedLeg, in_frame, legs_of


class Json(FramedFormat):
    """Legs with their models, and the burns; a tube's arcs; a table; or any value's fields.

    With `frame` or `center` the legs have no model, and their times are in seconds.
    """

    extensions = (".json",)

    def write(self, value: Value, path: Path) -> None:
        text = json.dumps(_jsonable(self._content(value)), default=str)
        path.write_text(text + "\n", encoding="utf-8")

    def _content(self, value: Value) -> dict[str, Any]:
        if isinstance(value, Table):
            refuse_frames(self)
            return {"columns": value.columns, "notes": value.notes}
        if is_custom(value):
            refuse_frames(self)
            return {"type": getattr(value, "tag", type(value).__name__), "fields": fields_of(value)}
        legs = legs_of(value, "JSON")
        if self.frame or self.center:
            described = [
                _leg_in_frame(framed) for framed in in_frame(legs, self.frame, self.center)
            ]
        else:
            described = [_leg_with_model(leg) for leg in legs]
        if isinstance(value, Tube):
            return {"arcs": described}
        burns = value.burns if isinstance(value, Trajectory) else ()
        content: dict[str, Any] = {"legs": described, "burns": [asdict(burn) for burn in burns]}
        if isinstance(value, Trajectory) and value.engine:
            content["engine"] = value.engine.model_dump(mode="json", exclude_defaults=True)
        return content


def _leg_with_model(leg: Leg) -> dict[str, Any]:
    if leg.imported:
        return _leg_in_frame(in_frame([leg], None, None)[0])
    described = {"model": leg.model.exported(), "t": leg.t, "states": leg.states}
    if leg.thrust is not None:
        described |= {"thrust_m_s2": np.linalg.norm(leg.thrust, axis=1).max(), "thrust": leg.thrust}
    return described | _mass(leg)


def _mass(leg: Leg) -> dict[str, Any]:
    return {} if leg.mass_kg is None else {"mass_kg": leg.mass_kg}


def _leg_in_frame(framed: FramedLeg) -> dict[str, Any]:
    where = {"model": None, "frame": framed.frame, "center": framed.center}
    return where | {"t": framed.leg.seconds, "states": framed.states} | _mass(framed.leg)


def _jsonable(item: Any) -> Any:
    """Arrays as lists, with null for what is not finite."""
    if isinstance(item, np.ndarray | np.generic):
        if item.dtype.kind in "iuf" and np.isfinite(item).all():
            return item.tolist()
        item = item.tolist()
    if isinstance(item, dict):
        return {key: _jsonable(part) for key, part in item.items()}
    if isinstance(item, list | tuple):
        return [_jsonable(part) for part in item]
    return None if isinstance(item, float) and not math.isfinite(item) else item
