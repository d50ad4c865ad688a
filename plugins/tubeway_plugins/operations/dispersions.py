"""Error models: the sigmas that a scenario gives, and their form in km and km/s for sampling."""

import logging
from functools import cache
from typing import Annotated, NamedTuple, TypeAlias, TypeVar

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from tubeway import (
    Acceleration,
    Array,
    Context,
    InputError,
    Length,
    Model,
    PositiveDuration,
    Quantity,
    Spec,
    Speed,
    System,
)

Q = TypeVar("Q", bound=Quantity)
LIKELY_PERCENT = 0.2  # no engine errs by more, so a larger fraction was probably meant in percent
MAX_UNLOADINGS = 20_000  # each restarts the propagation of every sample


def _not_negative(quantity: Q) -> Q:
    if quantity.value < 0:
        raise InputError(f"It cannot be negative, as {quantity} is. Give zero or more.")
    return quantity


NotNegative: TypeAlias = Annotated[Q, AfterValidator(_not_negative)]


def validate_semidefinite(rows: list[list[float]], size: int) -> Array:
    """Return the rows as a matrix, or raise unless it is symmetric positive semi-definite.

    The test is on the correlation matrix, so that it does not depend on the units.
    """
    if len(rows) != size or any(len(row) != size for row in rows):
        raise InputError(f"The matrix must have {size} rows of {size} numbers.")
    matrix = np.array(rows)
    scale = np.sqrt(np.abs(np.diag(matrix))).clip(1e-100)
    correlation = matrix / scale / scale[:, None]
    if np.abs(correlation - correlation.T).max() > 1e-6:
        raise InputError("The matrix is not symmetric. Give both of its halves.")
    if np.linalg.eigvalsh(correlation)[0] < -1e-9:
        raise InputError(
            "The matrix is not positive semi-definite. Look for a negative number on its diagonal, "
            "a correlation beyond ±1, or too few digits."
        )
    return matrix


def matrix_sqrt(matrix: Array) -> Array:
    """A square root S of a positive semi-definite matrix, or of each in a stack: Sᵀ S = matrix.

    It is the symmetric root of the correlation matrix, scaled back. Unlike Cholesky's factor it
    exists for a singular matrix.
    """
    scale = np.sqrt(np.diagonal(matrix, axis1=-2, axis2=-1)).clip(1e-100)[..., None, :]
    values, vectors = np.linalg.eigh(matrix / scale / scale.mT)
    return (vectors * np.sqrt(values.clip(0))[..., None, :]) @ vectors.mT * scale


Covariance: TypeAlias = Annotated[
    list[list[float]], AfterValidator(lambda rows: validate_semidefinite(rows, 6).tolist())
]


class Sigmas(Spec):
    """Independent Gaussian errors in a state."""

    position: NotNegative[Length] = Length(0.0)
    """One sigma on each axis."""
    velocity: NotNegative[Speed] = Speed(0.0)
    """One sigma on each axis."""

    def of(self, scales: Model | System) -> Array:
        """The six sigmas, in the units of a model or a system."""
        return np.repeat([self.position.of(scales), self.velocity.of(scales)], 3)


class LaunchSigmas(Sigmas):
    """Independent Gaussian errors of a launch."""

    speed: NotNegative[Speed] = Speed(0.0)
    """One sigma of a further error along the velocity."""


def launch_error_factor(
    given: Sigmas | list[list[float]], scales: Model | System, direction: Array
) -> Array:
    """A factor S of the launch covariance Sᵀ S, in km and km/s.

    A row of standard normal numbers times S is one launch error. `direction` is the unit vector
    along the launch velocity.
    """
    if not isinstance(given, Sigmas):
        return matrix_sqrt(np.array(given))
    rows = np.diag(given.of(scales))
    if isinstance(given, LaunchSigmas):
        rows = np.vstack([rows, np.r_[0.0, 0.0, 0.0, given.speed.of(scales) * direction]])
    return rows * _units(scales)


def _units(scales: Model | System) -> Array:
    return np.repeat([scales.length_km, scales.length_km / scales.time_s], 3)


class Unloading(Spec):
    """The residual Δv of reaction wheel desaturations. It is not counted in the cost."""

    dv: NotNegative[Speed]
    """One sigma on each axis, at each unloading."""
    interval: PositiveDuration
    """The time between two unloadings."""


class Dispersions(NamedTuple):
    """One sigma on each axis of each error, in km and km/s."""

    insertion: Array
    """A 6 × 6 matrix S, where Sᵀ S is the covariance."""
    navigation: Array
    burn: float
    """The execution error, as a fraction of the burn's size."""
    unloading: float


def _fraction_or_acceleration(given: float | Acceleration) -> float | Acceleration:
    if isinstance(given, Acceleration) and given.dimensional:
        return _not_negative(given)
    if not 0 <= (share := given.value if isinstance(given, Acceleration) else given) <= 1:
        raise InputError(
            f"{share:g} is no share between 0 and 1. Give 0.05 for 5%, or an acceleration such as "
            '"5e-9 m/s2".'
        )
    return share


def _refuse_percent(given: object) -> object:
    if isinstance(given, str) and "%" in given:
        raise InputError(f"Give a fraction, such as 0.01 for 1%, not '{given:.40}'.")
    return given


@cache  # a stage is validated more than once
def _warn_if_percent(burn: float) -> float:
    if burn > LIKELY_PERCENT:
        words = "errors.burn = %g is an execution error of %g%%. For %g%%, give %g."
        logging.getLogger("tubeway").warning(words, burn, 100 * burn, burn, burn / 100)
    return burn


class Errors(Sigmas):
    """The errors of navigation, of insertion, of each burn, and in the forces."""

    burn: Annotated[
        float, Field(ge=0, le=1), BeforeValidator(_refuse_percent), AfterValidator(_warn_if_percent)
    ] = 0.0
    """One sigma on each axis of a burn's error, as a fraction of its size."""
    insertion: LaunchSigmas | Covariance | None = None
    """The errors at the start: a table of sigmas, or a 6 × 6 covariance matrix in km and km/s. By
    default those of navigation."""
    solar_pressure: Annotated[float | Acceleration, AfterValidator(_fraction_or_acceleration)] = 0.0
    """One sigma of a constant bias in solar radiation pressure: a fraction of the model's own, or
    an acceleration."""
    unloading: Unloading | None = None
    """The residual Δv of reaction wheel desaturations."""

    def dispersions(self, scales: Model | System, direction: Array) -> Dispersions:
        """The sigmas in km and km/s. `direction` is the unit vector along the initial velocity."""
        units = _units(scales)
        unloading = self.unloading.dv.of(scales) * units[3] if self.unloading else 0.0
        factor = launch_error_factor(self.insertion or self, scales, direction)
        return Dispersions(
            matrix_sqrt(factor.T @ factor), self.of(scales) * units, self.burn, unloading
        )

    def unloadings_s(self, scales: Model | System, duration_s: float) -> Array:
        """The seconds from the start of a flight at which the wheels are unloaded."""
        if not self.unloading:
            return np.empty(0)
        interval_s = self.unloading.interval.of(scales) * scales.time_s
        if duration_s > MAX_UNLOADINGS * interval_s:
            raise InputError(
                f"It makes over {MAX_UNLOADINGS} unloadings. Lengthen it, and raise dv by the "
                "square root of the same factor.",
                "errors.unloading.interval",
            )
        return interval_s * np.arange(1, duration_s / interval_s - 1e-9)


def dimensional_system(context: Context) -> System:
    """The stage's system. Raises `InputError` if it has no units of length and time."""
    if not context.system.dimensional:
        raise InputError("A cost in m/s needs units. Add length and time to the system.", "system")
    return context.system
