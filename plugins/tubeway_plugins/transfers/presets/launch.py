"""The `launch` stage: from a parking orbit to a libration orbit, along its stable tube."""

from typing import ClassVar

from pydantic import Field

from tubeway import ApseConstraint, Array, Context, OnOrbit, Result, Terminus, norm
from tubeway_plugins.results import c3_km2_s2
from tubeway_plugins.transfers.presets.tube_transfer import NEAR_SECONDARY, TubeTransfer


class Launch(TubeTransfer):
    """The cheapest transfer from a parking orbit to a periodic or quasi-periodic orbit.

    It finds the free transfers, where the stable tube reaches the parking orbit on any pass, and
    those that need a burn: on the tube, in a flyby of the secondary, or on the orbit itself.
    """

    start: Terminus
    """The periapsis to start from, at either body of the orbit's system."""
    insertion: float | None = Field(None, ge=0, le=1)
    """The place of the last burn, as a share of the orbit's period from phase zero, or of a
    quasi-periodic orbit's length. Free by default."""
    loops: int = Field(0, ge=0, le=20)
    """The least number of passes of the secondary on the way, within half its Hill radius."""

    metrics: ClassVar = {
        "c3_km2_s2": "Twice the two-body energy about the first body, after the first burn.",
        **TubeTransfer.metrics,
    }
    homeward: ClassVar = False

    def run(self, context: Context) -> Result:
        result = super().run(context)
        result.metrics["c3_km2_s2"] = c3_km2_s2(result.value.legs[0], 0, self.start.body)
        return result

    @property
    def place(self) -> Terminus:
        return self.start

    @property
    def share(self) -> float | None:
        return self.insertion

    def apse_constraint(self, end: OnOrbit) -> ApseConstraint | None:
        system, name = end.system, end.system.secondary.name
        near_km = NEAR_SECONDARY * system.hill_radius * system.length_km

        def near(t: Array, states: Array) -> Array:
            return norm(end.model.relative(name, t, states)[:, :3]) < near_km

        return ApseConstraint("loops", name, "periapsis", near, self.loops) if self.loops else None
