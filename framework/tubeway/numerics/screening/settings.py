"""The tuning of screening. Lengths, speeds and times are in each node's local scales."""

from dataclasses import dataclass
from typing import NamedTuple


@dataclass(frozen=True)
class PenaltySettings:
    """How constraints and burns are priced in the subproblem."""

    tolerance: float = 1e-9
    """Of the integration, whose error is then far below the smoothing of a constraint."""
    constraint_price: float = 30.0
    """In local speeds. It is above most multipliers, which makes the penalty exact."""
    constraint_smoothing: float = 3e-4
    """With less, the weights grow so unequal that rounding spoils the normal equations."""
    widest_smoothing: float = 0.03
    """Of a burn. With more, a burn that matters at a slow node would look almost free."""
    terminus_smoothing: float = 3e-5
    """Of a terminus's burn, which is seldom near zero and so needs hardly any."""
    terminus_price: float = 0.98
    """Of a terminus's burn, so that it does not tie with a midcourse burn just beside it."""
    least_burns: float = 1e-3
    """In the least local speed. Smaller burns are smoothed as if they summed to this."""
    sparsity_floor: float = 0.01
    """Of all midcourse burns. It is added to each in reweighting, so that a lost one can return."""
    fixed_weight: float = 1e12
    """The proximal weight of a fixed node over that of any other, which holds it to rounding."""
    guarded_radii: float = 8.0
    """A pass within so many least radii is kept above the body. Few fall farther in a round."""
    difference_step: float = 1e-6
    """Of the coordinates, in a condition's forward differences: first order suffices here."""
    date_margin: float = 1e-2
    """Kept from the model's first and last date, so that differences in time stay inside them."""


@dataclass(frozen=True)
class TrustRegionSettings:
    """How the length of a step is controlled."""

    first_radius: float = 0.3
    """Nearly the longest step, since most guesses start far from their optimum."""
    longest_step: float = 0.4
    """Beyond this nothing is linear, whatever the last steps have shown."""
    linear_error: float = 0.01
    """The error in the defects for which the radius is chosen. The next step removes that much."""
    radius_change: tuple[float, float] = (0.25, 2.0)
    """The least and the greatest factor on the radius in one step, the usual ones."""
    closing_step: float = 3.0
    """A step may always be so many times the worst violation, or it could never close a gap."""
    least_step: float = 1e-4
    """What is allowed beyond that, so that a feasible guess's radius is never zero."""
    largest_gap: float = 0.2
    """What a round's last step is believed to close. A coast of many revolutions is so sensitive
    that in linear terms any gap after it closes for nothing."""
    overshoot: float = 4.0
    """A step is taken back if the curvature along it was so many times the proximal weight."""
    backtrack: float = 0.3
    """The share of such a step that is kept: about where the least is at that curvature."""
    weight_margin: float = 1.5
    """The proximal weight over the last step's curvature, since the next may meet more."""
    weight_change: tuple[float, float] = (0.3, 30.0)
    """The least and the greatest factor on that weight in one step. Too low a weight costs more."""
    least_weight: float = 0.1
    """In the sum of the midcourse burns. It keeps the equations definite along flat valleys."""
    sweeps: tuple[int, ...] = (4, 2, 2)
    """Of reweighting in one step: at first, and each time that the step proves too long."""
    too_long: float = 1.3
    """Times the radius. A smaller excess does not repay another solution."""


@dataclass(frozen=True)
class MeshSettings:
    """Where the nodes and the burns of a guess are put between rounds."""

    longest_coast: float = 1.5
    """A longer coast is split, since its transition matrix holds only for small steps."""
    shortest_pair: float = 0.8
    """Two coasts that are shorter together are merged. This is over half of `longest_coast`."""
    path_density: int = 4
    """How much closer the nodes are under a path constraint, which only they are held to."""
    idle_burn: float = 0.1
    """Of the largest burn. A node with more is never merged away."""
    least_burn: float = 0.004
    """Of all midcourse burns. A smaller one comes from the smoothing, and is no burn."""
    neighbour_weight: float = 0.1
    """How much a burn counts next to a larger one, since the two stand for one between them."""
    max_steps: int = 500
    """Of the integrator, over half a coast. One that needs more has met a body."""


PENALTY, MESH = PenaltySettings(), MeshSettings()

CONVERGING = TrustRegionSettings()
"""For a guess near its optimum, which must come out of the round all but closed."""

EXPLORING = TrustRegionSettings(linear_error=0.05, closing_step=1.5, sweeps=(1, 1, 1, 1))
"""For a guess far from its optimum. Its steps are longer and its subproblems rougher, and it slides
along a valley about three times as fast."""


class Round(NamedTuple):
    """The settings of one round of screening."""

    steps: int
    smoothing: float
    """That of a burn at zero, as a share of all midcourse burns."""
    surcharge: float = 1.0
    """How much dearer a burn is at a node that is not marked for one."""
    least_price: float = 1.0
    """The least local speed by which constraints are priced, in units of the slowest node's.

    With few burns the multipliers are large where the motion is slow, and a cheap gap there would
    stand in for one more burn.
    """
    concavity: float = 0.0
    """Each burn is dearer by this power of the largest over its own size, so that few are left.

    It is the reweighting of Candès, Wakin and Boyd, "Enhancing Sparsity by Reweighted ℓ1
    Minimization". A burn that is spread over several nodes gathers at the one that has most of it.
    """
    trust_region: TrustRegionSettings = CONVERGING
