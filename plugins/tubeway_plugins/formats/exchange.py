"""What OEM and STK share in writing: full-length segments, and centres that readers know."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tubeway import Leg, Value, propagate
from tubeway_plugins.formats.dated import EphemerisFormat, is_instant
from tubeway_plugins.formats.sampling import LAGRANGE_POINTS, Interpolator, orekit
from tubeway_plugins.formats.segments import Segment
from tubeway_plugins.spice.origins import is_ephemeris

COAST_S = LAGRANGE_POINTS - 1.0  # a lone state is propagated this long, for a row each second
AT_THEIR_BARYCENTERS = (1, 2, 4)
"""Mercury and Venus have no moons, and those of Mars move it by 0.2 m."""


class Block(NamedTuple):
    """A segment to be written, with the names that the file gives."""

    segment: Segment
    center: str
    """The name of its centre."""
    renamed: bool
    """Whether that is a planet's name, though the states are about its barycentre."""
    only: int | None
    """For a lone state padded with a coast, the index of its row."""


class ExchangeFormat(EphemerisFormat):
    """A text ephemeris that other programs read and interpolate."""

    as_planet: bool = False
    """To write: call a planet's barycentre by the planet's name, as Orekit does."""

    def blocks(self, value: Value, kind: str, reader: Interpolator) -> list[Block]:
        """A segment for each leg, for the format's own method of interpolation and for Orekit's.

        A lone state between two legs is left out, so that the burns on its two sides become one.
        """
        legs = self.dated_legs(value, kind)
        ends = {0: -COAST_S, len(legs) - 1: COAST_S}
        return [
            self._block(leg, ends.get(index, 0.0), [reader, orekit])
            for index, leg in enumerate(legs)
            if index in ends or not is_instant(leg)
        ]

    def _block(self, leg: Leg, coast_s: float, interpolators: Sequence[Interpolator]) -> Block:
        assert is_ephemeris(leg.model)
        only, t = None, float(leg.t[0])
        model, asked = leg.model, self.center or leg.model.center
        if is_instant(leg) and model.body(model.center).gm:
            times = np.sort(t + np.linspace(0, coast_s, LAGRANGE_POINTS))
            states = propagate(model, leg.states[0], t, times, impacts=False).states
            leg, only = Leg(model, times, states, imported=leg.imported), 0 if coast_s > 0 else -1
        segment = self.sample_leg(leg, interpolators)
        naif = segment.center
        alike = naif in AT_THEIR_BARYCENTERS and "barycent" not in asked
        renamed = 0 < naif < 10 and (self.as_planet or alike)
        name = model.spice.name(100 * naif + 99 if renamed else naif)
        return Block(segment, name, renamed, only)
