"""From the nodes of a guess to a first plan: its impulses become short arcs of thrust."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tubeway.errors import InputError
from tubeway.numerics.flow import fly, propagate
from tubeway.numerics.shooting.conditions import TerminusBurn, without_guards
from tubeway.numerics.shooting.nodes import Node, Span, local_scales, nodes_on_leg
from tubeway.numerics.shooting.spans import spans_of
from tubeway.numerics.shooting.thrust.corrector import OutOfFuel
from tubeway.numerics.shooting.thrust.mesh import states_at
from tubeway.numerics.shooting.thrust.plan import Plan, ThrustProblem
from tubeway.space.arrays import Array, norm, unit
from tubeway.space.model import Model
from tubeway.space.propulsion import thrust_scales

FIRST_COAST, LAST_COAST = "the start_coast", "the end_coast"


@dataclass(frozen=True)
class GuessSettings:
    """How a guess becomes a first plan. Times are in local time scales."""

    max_coast: float = 1.5
    """A longer segment is cut, or the collocation could not fly it."""
    max_half_burn: float = 0.25
    """The most that an impulse is spread to each side. The optimiser lengthens it from there."""
    burn_room: tuple[float, float] = 0.9, 0.45
    """The shares of the segments before and after an impulse that it may take. The later one must
    leave room for the next burn."""
    same_burn: float = 1e-3
    """Two impulses within this time are flown as one."""
    reversal: float = 1.2
    """Two unit vectors of thrust that are farther apart are a jump, and not a smooth turn."""
    max_coast_share: float = 0.4
    """Of the flight, for a required coast at first, so that those at the two ends cannot overlap.
    """
    floor_dip: float = 2e-3
    """How far a path may dip below an end that lies on a floor, as a share of the radius. The
    Earth's J2 takes about this off a low circular orbit."""


SETTINGS = GuessSettings()


def initial_plan(problem: ThrustProblem, nodes: Sequence[Node]) -> Plan:
    """The plan that follows a guess, whose nodes may have impulses, thrust and defects.

    Its `thrust_factor` is as large as the guess needs. It raises `OutOfFuel` if the guess's Δv
    would take the whole mass.
    """
    model, engine = problem.model, problem.engine
    nodes = _spread_impulses(
        problem,
        _drop_crowding_nodes(model, _cut_long_coasts(model, _expose_terminus_burns(model, nodes))),
    )
    durations = np.diff([node.t for node in nodes])
    accelerations = np.array([np.zeros(3) if n.thrust is None else n.thrust for n in nodes[:-1]])
    dv_m_s = np.r_[0.0, np.cumsum(norm(accelerations) * durations * model.time_s)]
    if (fuel_kg := engine.fuel_kg(dv_m_s))[-1] > 0.999 * engine.mass.value:
        raise OutOfFuel(
            f"The {dv_m_s[-1]:.0f} m/s of the guess would take all of the {engine.mass} as fuel. "
            "Raise the specific_impulse."
        )
    bare = [node if node.thrust is None else replace(node, thrust=None) for node in nodes]
    problem = replace(problem, floors_km=_floors_km(problem, nodes))
    plan = Plan(
        problem,
        bare,
        np.diff(fuel_kg) * engine.exhaust_m_s,
        _initial_directions(accelerations, durations),
    )
    share = engine.power_share(model, plan.t, plan.states)
    plan = _add_end_coasts(replace(plan, impulses=plan.impulses * 2 / (share[1:] + share[:-1])))
    throttles = np.nan_to_num(plan.impulses / (problem.impulse_rate * np.diff(plan.t)), posinf=0.0)
    return replace(plan, thrust_factor=max(float(throttles.max()), 1.0))


def _floors_km(problem: ThrustProblem, nodes: Sequence[Node]) -> dict[str, float]:
    """The floors, each a little lower if an end lies on it, or no orbit there could be flown."""
    model, floors_km = problem.model, dict(problem.floors_km)
    for body, floor_km in floors_km.items():
        radii_km = [norm(model.relative(body, n.t, n.state)[:3]) for n in (nodes[0], nodes[-1])]
        if min(radii_km) < floor_km * (1 + SETTINGS.floor_dip):
            floors_km[body] = max(floor_km * (1 - SETTINGS.floor_dip), model.body(body).radius_km)
    return floors_km


def _expose_terminus_burns(model: Model, nodes: Sequence[Node]) -> list[Node]:
    """Put each end on its terminus's orbit, with the burn to or from it as an ordinary impulse.

    That applies to the burns that count in the cost, since the engine must fly those.
    """
    found: list[Node] = []
    for index, node in enumerate(map(without_guards, nodes)):
        paid = [own for own in node.conditions if own.cost]
        if not paid:
            found.append(node)
            continue
        state, conditions = node.state, [own for own in node.conditions if not own.cost]
        for own in paid:
            if not isinstance(burn := own.function, TerminusBurn):
                raise InputError(f"Under thrust '{own.name}' cannot be a cost. Make it a bound.")
            state = burn.on_orbit(np.array([node.t]), state[None])[0]
            conditions.append(replace(own, function=burn.share, cost=False))
        end = replace(node, state=state, conditions=tuple(conditions))
        if np.allclose(state[3:], node.state[3:], rtol=0, atol=1e-3 / model.speed_m_s):
            found.append(end)
        elif index:
            found += [Node(node.t, node.state, burn=node.burn), replace(end, burn=True)]
        else:
            found += [end, Node(node.t, node.state, burn=True, thrust=node.thrust)]
    return found


def _cut_long_coasts(model: Model, nodes: list[Node]) -> list[Node]:
    """The nodes, with more on each coast that is too long to be flown as one segment."""
    t = np.array([node.t for node in nodes])
    rates = model.time_s / local_scales(model, t, np.array([node.state for node in nodes]))[2]
    found = []
    for k, node in enumerate(nodes[:-1]):
        found.append(node)
        if node.thrust is None and (t[k + 1] - t[k]) * rates[k : k + 2].mean() > SETTINGS.max_coast:
            found += nodes_on_leg(fly(model, node.state, t[k], t[k + 1])[0], 1.0)[1:-1]
    return [*found, nodes[-1]]


def _drop_crowding_nodes(model: Model, nodes: list[Node]) -> list[Node]:
    """The nodes without those that would crowd a burn: plain ones, and burns just before it."""
    t = np.array([node.t for node in nodes])
    time_scale = local_scales(model, t, np.array([node.state for node in nodes]))[2] / model.time_s
    burns = np.flatnonzero([node.burn for node in nodes])

    def crowds(k: int) -> bool:
        node, apart = nodes[k], np.abs(t[burns] - t[k]) / time_scale[k]
        coasting = node.thrust is None and nodes[k - 1].thrust is None
        if node.burn:
            bare = not (node.conditions or node.flyby or node.spans or node.fixed)
            return coasting and bare and bool((apart[burns > k] < SETTINGS.same_burn).any())
        return coasting and node.plain and bool((apart < 2 * SETTINGS.max_half_burn).any())

    return [node for k, node in enumerate(nodes) if k in (0, len(t) - 1) or not crowds(k)]


def _spread_impulses(problem: ThrustProblem, nodes: list[Node]) -> list[Node]:
    """The nodes with each impulse spread over the time that the engine needs, or less."""
    model, engine, dv_m_s = problem.model, problem.engine, 0.0
    coasts = [(first, last) for span, first, last in spans_of(nodes) if span.coast]
    found = nodes[:1]
    for k, node in enumerate(nodes[1:], 1):
        before, state = found[-1], node.state
        if before.thrust is not None:
            dv_m_s += float(norm(before.thrust)) * (node.t - before.t) * model.time_s
        if not node.burn or (before.thrust is not None and node.t > before.t):
            found.append(replace(node, burn=False) if node.burn else node)
            continue
        node, t = replace(node, burn=False), np.array([node.t])
        arrival = propagate(model, before.state, before.t, node.t).states
        jump = (state - arrival)[3:] / thrust_scales(model, t)[0]
        spent = np.diff(engine.fuel_kg([dv_m_s, dv_m_s := dv_m_s + float(norm(jump))]))[0]
        needed = spent * engine.exhaust_m_s / problem.impulse_rate
        needed /= engine.power_share(model, t, state[None])[0]
        time_scale = local_scales(model, t, state[None])[2][0] / model.time_s
        later = nodes[min(k + 1, len(nodes) - 1)].t
        room = np.minimum(
            np.multiply(SETTINGS.burn_room, [node.t - before.t, later - node.t]),
            SETTINGS.max_half_burn * time_scale,
        )
        room *= [not any(a <= side < b for a, b in coasts) for side in (k - 1, k)]
        early, late = np.minimum(room, np.maximum(needed / 2, needed - room[::-1])).clip(min=0)
        if not early + late > 0:
            found.append(node)
            continue
        acceleration = jump / ((early + late) * model.time_s)
        if early:
            start = propagate(model, arrival, node.t, node.t - early).states
            found.append(Node(node.t - early, start, thrust=acceleration))
        middle = state - late / (early + late) * np.r_[np.zeros(3), (state - arrival)[3:]]
        found.append(replace(node, state=middle, thrust=acceleration if late else node.thrust))
        if late:
            end = propagate(model, state, node.t, node.t + late).states
            found.append(Node(node.t + late, end, thrust=node.thrust))
    return found


def _initial_directions(accelerations: Array, durations: Array) -> Array:
    """The thrust's direction at the start, the middle and the end of each segment.

    It is interpolated between neighbouring segments under thrust, and extrapolated at the ends of
    an arc.
    """
    on = norm(accelerations) > 0
    middle = np.where(on[:, None], unit(accelerations), np.eye(3)[0])
    joined = on[1:] & on[:-1] & (norm(np.diff(middle, axis=0)) < SETTINGS.reversal)
    shares = np.nan_to_num(durations[:-1] / (durations[1:] + durations[:-1]))[:, None]
    between = unit(middle[:-1] + shares * np.diff(middle, axis=0))
    sides = np.stack([middle, middle])
    sides[0, 1:][joined] = sides[1, :-1][joined] = between[joined]
    mirrored = 2 * np.vecdot(sides[::-1], middle)[..., None] * middle - sides[::-1]
    start, end = np.where(
        np.array([np.r_[False, joined], np.r_[joined, False]])[..., None], sides, mirrored
    )
    return np.stack([start, middle, end], axis=1)


def _add_end_coasts(plan: Plan) -> Plan:
    """Add the engine's `start_coast` and `end_coast` to a plan, as spans that allow no thrust."""
    model, engine = plan.problem.model, plan.problem.engine
    for name, asked, end in (
        (FIRST_COAST, engine.start_coast, 0),
        (LAST_COAST, engine.end_coast, -1),
    ):
        if not asked or any(span.name == name for span in plan.nodes[end].spans):
            continue
        length, sense = asked.of(model), -1 if end else 1
        t = plan.t[end] + sense * min(length, SETTINGS.max_coast_share * np.ptp(plan.t))
        k = int(np.searchsorted(plan.t, t))
        nodes = [
            *plan.nodes[:k],
            Node(float(t), states_at(plan, np.array([t]))[0]),
            *plan.nodes[k:],
        ]
        share = (t - plan.t[k - 1]) / (plan.t[k] - plan.t[k - 1])
        impulses = np.insert(plan.impulses, k, (1 - share) * plan.impulses[k - 1])
        impulses[k - 1] *= share
        span = Span(name, shortest=length, coast=True)
        nodes = span.over(nodes, k, -1) if end else span.over(nodes, 0, k)
        directions = np.insert(plan.directions, k, plan.directions[k - 1], axis=0)
        plan = replace(plan, nodes=nodes, impulses=impulses, directions=directions)
    return plan


def nodes_with_thrust(plan: Plan) -> list[Node]:
    """A plan's nodes with their thrust, from which `initial_plan` would make it again."""
    problem, masses = plan.problem, plan.masses_kg
    dv_m_s = problem.engine.exhaust_m_s * np.log(masses[:-1] / masses[1:])
    accelerations = (
        plan.directions[:, 1] * (dv_m_s / (np.diff(plan.t) * problem.model.time_s))[:, None]
    )
    own = zip(plan.nodes, accelerations, plan.impulses > 0, strict=False)
    return [
        *(replace(node, thrust=acceleration) if on else node for node, acceleration, on in own),
        plan.nodes[-1],
    ]
