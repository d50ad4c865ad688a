"""The units in which paths are shown: days, km and m/s, unless a system has only a mu."""

from typing import NamedTuple

import numpy as np

from tubeway.report.digits import format_with_unit
from tubeway.space.arrays import Array
from tubeway.space.systems import System
from tubeway.space.trajectory import Trajectory
from tubeway.space.units import DAY_S


class Units(NamedTuple):
    """The label of times, what follows the labels of lengths and speeds, and the units' sizes."""

    time: str
    length: str
    speed: str
    time_s: float
    speed_m_s: float

    def format_speed(self, m_s: float) -> str:
        """A speed for reading, with its unit if it has one."""
        return format_with_unit(m_s / self.speed_m_s, "m_s" if self.speed else "")

    def format_time(self, seconds: float) -> str:
        """A span of time for reading, with its unit if it has one."""
        return format_with_unit(seconds / self.time_s, "days" if self.length else "")


DIMENSIONAL = Units("days", " (km)", " (m/s)", DAY_S, 1.0)
BARE = Units("time", "", "", 1.0, 1e3)  # such a system counts as 1 km long, and 1 s


def units_of(system: System | None) -> Units:
    """The units for a path in this system, or in none."""
    return DIMENSIONAL if system is None or system.dimensional else BARE


def burns_of(trajectory: Trajectory) -> Array:
    """The time and the size of each burn, in the units that are shown."""
    units = units_of(trajectory.system)
    rows = [(burn.days * DAY_S, burn.dv_m_s) for burn in trajectory.burns]
    return np.reshape(rows, (-1, 2)) / [units.time_s, units.speed_m_s]
