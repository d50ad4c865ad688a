"""The `earth-return` stage: from a libration orbit to entry, along its unstable tube.

Koon, Lo, Marsden and Ross, "The Genesis trajectory and heteroclinic connections".
"""

from typing import ClassVar, Literal

from pydantic import Field

from tubeway import ApseConstraint, Array, InputError, OnOrbit, RotatingFrame, Terminus
from tubeway_plugins.transfers.presets.tube_transfer import TubeTransfer

VISIT = 0.7  # of the way from the secondary to a libration point


class EarthReturn(TubeTransfer):
    """The cheapest transfer from a periodic or quasi-periodic orbit to an entry or a periapsis.

    It finds the free returns, where the unstable tube reaches the body on any pass, and those that
    need a burn: on the orbit, on the tube, or in a flyby of the secondary.
    """

    end: Terminus
    """The entry point or the periapsis to end at, at either body of the orbit's system."""
    via: Literal["L1", "L2"] | None = None
    """The other libration point, to be visited first: the path goes at least 70% of the way out to
    it from the secondary. Without it any route will do."""
    departure: float | None = Field(None, ge=0, le=1)
    """The place of the first burn, as a share of the orbit's period from phase zero, or of a
    quasi-periodic orbit's length. Free by default."""

    homeward: ClassVar = True

    @property
    def place(self) -> Terminus:
        return self.end

    @property
    def share(self) -> float | None:
        return self.departure

    def apse_constraint(self, end: OnOrbit) -> ApseConstraint | None:
        if self.via is None:
            return None
        system, frame = end.system, RotatingFrame(end.model, end.system)
        way = float(system.point(self.via)[0]) - (1 - system.mu)
        if (end.path.states[:, 0].mean() - (1 - system.mu)) * way > 0:
            other = "L1" if self.via == "L2" else "L2"
            words = f"The orbit is on {self.via}'s side already. Give {other}, or leave it out."
            raise InputError(words, "via")

        def beyond(t: Array, states: Array) -> Array:
            return (frame.from_model(t, states)[:, 0] - (1 - system.mu)) / way > VISIT

        return ApseConstraint("via", system.secondary.name, "apoapsis", beyond)
