"""The `compare` stage: how far each of several models strays from a trajectory."""

import logging
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import cycle
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from tubeway import (
    DAY_S,
    Array,
    Context,
    Figure,
    InputError,
    Leg,
    Model,
    Result,
    Scene,
    SolverError,
    Stage,
    Table,
    Trajectory,
    Transition,
    fly,
    norm,
    propagate,
    replay,
    solve,
    standard_figures,
    states_at,
)
from tubeway_plugins.forces.omission import Without, sizes_m_s2
from tubeway_plugins.models.checks import check_dated
from tubeway_plugins.results import columns_of, table_in
from tubeway_plugins.spice.origins import is_ephemeris, origin_of, recentered
from tubeway_plugins.transfers.refinement.pieces import Guess, as_list, pieces_of
from tubeway_plugins.transfers.refinement.refine import Refine

BARYCENTERS = range(1, 10)  # the NAIF ids of the planets' systems
FORCE_COLUMNS = ("mean_m_s2", "max_m_s2", "error_km", "error_m_s", "dv_m_s")
COLORS = ("#e8590c", "#0f9d6b", "#c2255c", "#7c3aed", "#d4a106", "#0c8599")


@dataclass(frozen=True)
class Comparison:
    """The trajectory in one model, and that model's coast at the same times."""

    reference: list[Leg]
    coast: list[Leg]
    refined: Trajectory | None = None

    @property
    def days(self) -> Array:
        seconds = np.concatenate([leg.seconds for leg in self.reference])
        return (seconds - seconds[0]) / DAY_S

    @property
    def error_km(self) -> Array:
        """The coast's distance from the reference at each sample."""
        pairs = zip(self.reference, self.coast, strict=True)
        misses = [
            a.model.to_inertial(a.t, b.states)[1] - a.model.to_inertial(a.t, a.states)[1]
            for a, b in pairs
        ]
        return norm(np.vstack(misses)[:, :3])

    @cached_property
    def accelerations(self) -> dict[str, Array]:
        """The size of each force along the trajectory, in m/s²."""
        parts = [force_sizes_m_s2(leg) for leg in self.reference]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def omissions(self) -> Iterator[tuple[str, list[Any]]]:
        """For each force that can be left out, the numbers that `FORCE_COLUMNS` names."""
        first, model = self.reference[0], self.reference[0].model
        names, seconds = tuple(sizes_m_s2(model, first.t[:1], first.states[:1])), self.days * DAY_S
        without = {
            name: _final_state(
                Without(system=model.system, base=model, names=names, omitted=name), self.reference
            )
            for name in ((None, *names) if names else ())
        }
        for name in names:
            size, miss = self.accelerations[name], without[name] - without[None]
            dv_m_s = np.trapezoid(size, seconds)
            yield (
                name,
                [dv_m_s / seconds[-1], size.max(), norm(miss[:3]), 1e3 * norm(miss[3:]), dv_m_s],
            )


class Compare(Stage[Table]):
    """For each model, the error of a coast from a trajectory's start, with its burns and thrust."""

    trajectory: Guess
    """A trajectory, revolutions of an orbit, or a list of these to be joined in order."""
    models: list[Model] = Field(min_length=1, max_length=50)
    """The models. Each one's name starts the names of its metrics."""
    refine: bool = False
    """Whether to find each model's nearest natural trajectory too."""

    metrics: ClassVar[Mapping[str, str]] = {
        "*_error_km": "How far from the trajectory's end the model's coast ends.",
        "*_dv_m_s": "With `refine`, the Δv of the model's nearest natural trajectory.",
        "*_shift_km": "With `refine`, the largest distance of that from the trajectory's path.",
        "*_seconds": "The time that the model's coast and refinement took to compute.",
    }
    tables: ClassVar[Mapping[str, str]] = {
        "errors": "Each model's error over time.",
        "forces": "For each force of each model: its mean and largest size, how far the coast's "
        "end moves without it in km and in m/s, and the Δv that would make up for it.",
        "accelerations": "The size of each force of each model over time.",
    }

    def check(self, context: Context) -> None:
        legs = [leg for piece in pieces_of(self.trajectory) for leg in piece.legs]
        if self.model:
            raise InputError("List the models to compare under `models`.", "model")
        powered = [p for p in pieces_of(self.trajectory) if p.thrust_days]
        if self.refine and not all(piece.engine for piece in powered):
            words = "Remove this, or first `refine` it with an `engine`."
            raise InputError(f"The trajectory has thrust, but no engine. {words}", "refine")
        if any(getattr(piece, "within", None) for piece in as_list(self.trajectory)):
            raise InputError("Only `refine` holds an orbit. Remove `within`.", "trajectory")
        if all(len(leg.t) == 1 for leg in legs):
            raise InputError("It is a single state. Give a path that takes time.", "trajectory")
        for model in self._labelled_models(context).values():
            if not is_ephemeris(legs[0].model):
                check_dated(model, "models")

    def run(self, context: Context) -> Result:
        pieces, comparisons, rows = pieces_of(self.trajectory), {}, {}
        with context.progress("Comparing", len(self.models)) as advance:
            for name, model in self._labelled_models(context).items():
                try:
                    comparisons[name], rows[name] = self._compare(pieces, model)
                except InputError as error:
                    raise InputError(f"In the model {name}: {error}", "models") from None
                except SolverError as error:
                    raise SolverError(f"In the model {name}: {error}") from None
                advance(note=name)

        metrics = {f"{name}_{key}": found for name in rows for key, found in rows[name].items()}
        summary = {"model": list(rows), **columns_of(list(rows.values()))}
        errors = {
            "model": np.repeat(
                list(comparisons), [len(comparison.days) for comparison in comparisons.values()]
            ),
            "days": np.concatenate([comparison.days for comparison in comparisons.values()]),
            "error_km": np.concatenate(
                [comparison.error_km for comparison in comparisons.values()]
            ),
        }
        system = pieces[0].system
        found = {
            "errors": errors,
            "forces": _force_columns(comparisons),
            "accelerations": _acceleration_columns(comparisons),
        }
        tables = {name: table_in(system, columns) for name, columns in found.items()}
        return Result(
            table_in(system, summary), metrics, tables, lambda: _figures(pieces, comparisons)
        )

    def _labelled_models(self, context: Context) -> dict[str, Model]:
        """The models by their labels, numbered where these repeat."""
        labels = [context.label(model) for model in self.models]
        return {
            f"{label}_{labels[: i + 1].count(label)}" if labels.count(label) > 1 else label: model
            for i, (label, model) in enumerate(zip(labels, self.models, strict=True))
        }

    def _compare(
        self, pieces: list[Trajectory], model: Model
    ) -> tuple[Comparison, dict[str, float]]:
        """The comparison in one model, and its metrics."""
        started = time.perf_counter()
        pieces = [replace(p, legs=tuple(_recenter(g, model) for g in p.legs)) for p in pieces]
        transition = Transition(pieces, model)
        reference = transition.guess(transition.start_times()[0])
        comparison = Comparison(reference, _replay(reference))
        for words in {
            w for leg in comparison.coast for w in leg.model.validity_warnings(leg.t, leg.states)
        }:
            logging.getLogger("tubeway").warning("In a coast of `compare`: %s", words)
        found = {"error_km": float(comparison.error_km[-1])}
        if self.refine:
            refined = solve(Refine, trajectory=pieces, model=model)
            comparison = replace(comparison, refined=refined.value)
            found |= {
                key: refined.metrics[key]
                for key in ("dv_m_s", "shift_km")
                if key in refined.metrics
            }
        return comparison, found | {"seconds": time.perf_counter() - started}


def _legs_with_burns(legs: list[Leg]) -> Iterator[tuple[Array, Leg]]:
    """Each leg, after the change of state that starts it. A gap hides any burn."""
    for before, leg in zip([None, *legs], legs, strict=False):
        burn = np.zeros(6)
        if before and abs(leg.seconds[0] - before.seconds[-1]) < 1e-3:
            burn[3:] = leg.states[0, 3:] - before.states[-1, 3:]
        yield burn, leg


def _replay(legs: list[Leg]) -> list[Leg]:
    """The flight from the first leg's start, with the same burns and thrust, at their times."""
    t, state, flown = legs[0].t[0], legs[0].states[0], []
    for burn, leg in _legs_with_burns(legs):
        if leg.t[0] != t:  # across a gap in a file
            state = states_at(fly(leg.model, state, t, leg.t[0])[0], leg.t[0])
        flown.append(replay(leg, state + burn))
        t, state = leg.t[-1], flown[-1].states[-1]
    return flown


def _final_state(model: Model, legs: list[Leg]) -> Array:
    """The inertial state in which such a flight ends in a model, or NaN if it fails."""
    t, state = legs[0].t[0], legs[0].states[0]
    for burn, leg in _legs_with_burns(legs):
        if leg.thrust is None:
            arc = propagate(model, state + burn, t, leg.t[-1])
            state = np.where(arc.failed, np.nan, arc.states)
        else:
            try:
                state = replay(replace(leg, model=model), state + burn).states[-1]
            except SolverError:
                state = np.full(6, np.nan)
        if np.isnan(state).any():
            return state
        t = leg.t[-1]
    return model.to_inertial(np.asarray(t), state)[1]


def _force_columns(comparisons: dict[str, Comparison]) -> dict[str, Array]:
    rows = [
        (name, *row) for name, comparison in comparisons.items() for row in comparison.omissions()
    ]
    numbers = np.reshape([row[2] for row in rows], (-1, len(FORCE_COLUMNS)))
    labels = {
        key: np.array([row[k] for row in rows], str) for k, key in enumerate(["model", "force"])
    }
    return labels | dict(zip(FORCE_COLUMNS, numbers.T, strict=True))


def _acceleration_columns(comparisons: dict[str, Comparison]) -> dict[str, Array]:
    curves = [
        (np.full(len(size), name), np.full(len(size), force), comparison.days, size)
        for name, comparison in comparisons.items()
        for force, size in comparison.accelerations.items()
    ]
    columns = map(np.concatenate, zip(*curves, strict=True))
    return dict(zip(["model", "force", "days", "acceleration_m_s2"], columns, strict=True))


def _recenter(leg: Leg, model: Model) -> Leg:
    """A leg about a barycentre, moved into a model that tells a planet from its barycentre."""
    if leg.imported and is_ephemeris(model) and origin_of(leg) in BARYCENTERS:
        return Leg(model, leg.t, recentered(leg, model))
    return leg


def force_sizes_m_s2(leg: Leg) -> dict[str, Array]:
    """The size of each acceleration along a leg, less what it also gives the central body."""
    model = leg.model
    if is_ephemeris(model):
        return {name: 1e3 * norm(a) for name, a in model.perturbations(leg.t, leg.states).items()}
    to_bodies = {name: -model.relative(name, leg.t, leg.states)[:, :3] for name in model.masses}
    center = min(to_bodies, key=lambda name: norm(to_bodies[name]).min())

    def inverse_square(r: Array) -> Array:
        return r / norm(r)[:, None] ** 3

    tides = {
        name: inverse_square(a) - inverse_square(a - to_bodies[center])
        for name, a in to_bodies.items()
        if name != center
    }
    found = {center: inverse_square(to_bodies[center])} | tides
    sizes = {name: 1e3 * model.masses[name].gm * norm(a) for name, a in found.items()}
    added = sizes_m_s2(model, leg.t, leg.states)
    return sizes | {name: size for name, size in added.items() if name not in sizes}


def _figures(pieces: list[Trajectory], comparisons: dict[str, Comparison]) -> Iterator[Figure]:
    scene = standard_figures(pieces[0])[0]
    assert isinstance(scene, Scene)
    for piece in pieces[1:]:
        scene.trajectory(piece)
    errors = Figure("Error of each model's coast", "days", "error (km)", log_y=True)
    for (name, comparison), color in zip(comparisons.items(), cycle(COLORS), strict=False):
        for leg in _until_divergence(comparison):
            scene.leg(leg, name, color, width=1.2)
        for leg in comparison.refined.legs if comparison.refined else ():
            scene.leg(leg, f"{name}, refined", color, width=1.2, dash="dash")
        errors.line(np.column_stack([comparison.days, comparison.error_km])[1:], name, color)
    yield from (scene, errors)

    forces = Figure("Accelerations along the way", "days", "acceleration (m/s²)", log_y=True)
    curves: dict[str, Array] = {}
    for comparison in sorted(
        comparisons.values(), key=lambda comparison: len(comparison.reference[0].model.masses)
    ):
        for name, size in comparison.accelerations.items():
            curves[name] = np.column_stack([comparison.days, np.where(size > 0, size, np.nan)])
    for name in sorted(curves, key=lambda name: -np.nansum(curves[name][:, 1])):
        forces.line(curves[name], name.capitalize())
    yield forces


def _until_divergence(comparison: Comparison) -> Iterator[Leg]:
    """The coast until its error is half the trajectory's size, beyond which it would hide that."""
    size = np.ptp(np.vstack([leg.states[:, :3] for leg in comparison.reference]), axis=0).max()
    for leg, coast in zip(comparison.reference, comparison.coast, strict=True):
        far = norm((coast.states - leg.states)[:, :3]) > size / 2
        count = far.argmax() + 1 if far.any() else len(far)
        yield Leg(leg.model, leg.t[:count], coast.states[:count])
        if far.any():
            return
