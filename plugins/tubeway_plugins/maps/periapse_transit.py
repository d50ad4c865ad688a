"""The stage `periapse-transit`: in through one neck, some revolutions, and out through a neck.

Howell, Davis and Haapala, "Application of Periapse Maps for the Design of Trajectories Near the
Smaller Primary in Multi-Body Regimes", §4.1. A periapsis within the n-th contour of an unstable
tube and the m-th of a stable one makes p = m + n − 3/2 revolutions. Every such transit has a first
periapsis, so the search takes n = 1.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from pydantic import Field, field_validator
from scipy.ndimage import distance_transform_edt

from tubeway import Context, Figure, Result, SolverError, Stage, Table, Trajectory
from tubeway_plugins.maps.arrival_lobe import ArrivalLobe
from tubeway_plugins.maps.periapse_figures import path_figure
from tubeway_plugins.maps.periapses import L1, L2, NECKS, PERIAPSIS, Neck
from tubeway_plugins.models.checks import check_autonomous
from tubeway_plugins.phase_space.energy import AtEnergy


@dataclass(frozen=True)
class TransitSettings:
    """The tuning of the grid search over the arrival lobe."""

    grids: tuple[int, int] = (100, 300)
    """The cells along each side. The finer grid is tried only if the coarser has too few
    transits."""
    min_transits: int = 10
    """The cells that must make the transit, so that one well inside their region can be chosen."""


SETTINGS = TransitSettings()


class PeriapseTransit(AtEnergy, Stage[Trajectory]):
    """A ballistic transit of the secondary's realm, with a chosen number of revolutions."""

    enters: Neck
    """The neck through which it comes in."""
    leaves: Neck
    """The neck through which it goes out."""
    revolutions: float = Field(ge=0.5, le=50.5)
    """The revolutions about the secondary, such as 2.5: the number of periapses less a half."""

    metrics: ClassVar = {
        "transit_days": "The time from the x of one libration point to that of the other.",
        "lobe_fraction": "The share of the arrival lobe's area that makes such a transit.",
    }
    tables: ClassVar = {"transits": "Each kind of transit up to this length, and its share."}

    @field_validator("revolutions")
    @classmethod
    def _half_integer(cls, revolutions: float) -> float:
        if revolutions % 1 != 0.5:
            raise ValueError(f"A transit's revolutions end in a half. Try {int(revolutions)}.5.")
        return revolutions

    def check(self, context: Context) -> None:
        check_autonomous(context.model)
        self.check_open(context.model, self.enters, self.leaves)

    def run(self, context: Context) -> Result:
        lobe = ArrivalLobe.of(context.model, self.jacobi_in(context.system), self.enters)
        onward = lobe.definition.with_revolutions(round(self.revolutions + 0.5), 1.0)
        with context.progress("Transits", len(SETTINGS.grids)) as advance:
            for count in SETTINGS.grids:
                grid, cells, starts = lobe.sample(count)
                arcs = onward.arcs(starts)
                revolutions_made = arcs.counts[:, PERIAPSIS] + 0.5
                through = arcs.ended == NECKS.index(self.leaves)
                advance()
                if (
                    wanted := through & (revolutions_made == self.revolutions)
                ).sum() >= SETTINGS.min_transits:
                    break
        if not wanted.any():
            others = ", ".join(f"{p:g}" for p in np.unique(revolutions_made[through])) or "none"
            raise SolverError(
                f"None of {len(cells):,} arrivals through {self.enters} leaves through "
                f"{self.leaves} after {self.revolutions:g} revolutions. "
                f"Shorter transits: {others}. Try more revolutions, or a lower Jacobi constant."
            )
        # The cell deepest inside the region of such transits is the most robust.
        depth = distance_transform_edt(grid.to_array(cells, wanted) == 1).ravel()[cells]
        start = starts[depth.argmax()]
        trajectory = lobe.with_approach(onward.leg(start))

        left = np.isin(arcs.ended, (L1, L2))
        kinds, counts = np.unique(
            [arcs.ended[left], revolutions_made[left]], axis=1, return_counts=True
        )
        leaves, shares = np.array(NECKS)[kinds[0].astype(int)], counts / len(cells)
        table = Table({"leaves": leaves, "revolutions": kinds[1], "lobe_fraction": shares})
        # An earlier revolution may reach past the libration point's x and come back.
        later = onward.later_periapses(start)
        marks, until_last = np.vstack([start, later.states]), later.t.max(initial=0.0)
        time = lobe.time_since_neck(start) + until_last + onward.time_to(self.leaves, marks[-1])

        def figures() -> Iterator[Figure]:
            title = f"From {self.enters} to {self.leaves} in {self.revolutions:g} revolutions"
            yield path_figure(title, onward, trajectory, marks)
            scene = lobe.scene(f"Arrivals that leave through {self.leaves}", start)
            yield scene.image(
                *grid.image_data(cells, np.where(through, revolutions_made, np.nan)), "revolutions"
            )

        metrics = {"transit_days": time * context.model.time_days, "lobe_fraction": wanted.mean()}
        return Result(trajectory, metrics, {"transits": table}, figures)
