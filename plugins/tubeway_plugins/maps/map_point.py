"""The stage `map-point`: the trajectory of one point of a map."""

from typing import ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from tubeway import Context, InputError, Result, Stage, Trajectory
from tubeway_plugins.maps.grid_map import Columns, Map
from tubeway_plugins.models.checks import check_same_model


class MapPoint(Stage[Trajectory]):
    """The trajectory of one point of a periapse map or an impact map, propagated as the map did."""

    map: Map
    """The map."""
    at: dict[str, float] | None = None
    """Any point, by the map's first columns: `{ x = 1.01, y = 0.002 }`, `{ angle_deg = 37.5 }`."""
    row: int | None = Field(None, ge=1)
    """A row of the map's table, counted from 1, in place of `at`."""

    metrics: ClassVar = {"fate": "What becomes of the point."}

    @model_validator(mode="after")
    def _one_point(self) -> Self:
        self.one_of("at", "row")
        return self

    def check(self, context: Context) -> None:
        check_same_model(self.model, self.map.release.model)
        if self.row is not None and self.row > len(self.map):
            raise InputError(f"The map's rows run from 1 to {len(self.map)}.", "row")
        if self.at is not None and self.at.keys() != set(self.map.axes):
            raise InputError(f"A point of this map has {' and '.join(self.map.axes)}.", "at")
        if not np.isfinite(self.map.release.starts(self._point())).all():
            raise InputError("The map is blank there: no such start is possible. Move it.", "at")

    def run(self, context: Context) -> Result:
        definition = self.map.release
        starts = definition.starts(self._point())
        trajectory = Trajectory((definition.leg(starts[0]),))
        fate = list(definition.fates)[definition.outcomes(starts)["fate"][0]]
        return Result(trajectory, {"fate": fate})

    def _point(self) -> Columns:
        if self.at:
            return {name: np.array([value]) for name, value in self.at.items()}
        return {name: self.map[name][np.array([self.row]) - 1] for name in self.map.axes}
