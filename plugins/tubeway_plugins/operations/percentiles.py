"""The 99th percentile of a Monte Carlo cost, its confidence bound, and its histogram."""

import logging

import numpy as np
from scipy.special import bdtr

from tubeway import Array, Figure

MIN_SAMPLES = (
    299  # samples: the fewest whose largest is above the 99th percentile with 95% confidence
)


def p99(costs: Array) -> Array:
    """The 99th percentile over the samples, which are the rows."""
    return np.percentile(costs, 99, axis=0)


def p99_bound(costs: Array) -> float | None:
    """The distribution-free upper bound on the 99th percentile, at 95% confidence.

    It is an order statistic: the number of samples below the true percentile is binomial, whatever
    the distribution. With fewer than `MIN_SAMPLES` there is none.
    """
    count = len(costs)
    (ranks,) = np.nonzero(bdtr(np.arange(count), count, 0.99) >= 0.95)
    return float(np.sort(costs)[ranks[0]]) if len(ranks) else None


def warn_if_few(count: int) -> None:
    """Log a warning if there are too few samples for a 99th percentile."""
    if count < MIN_SAMPLES:
        logging.getLogger("tubeway").warning(
            "A 99th percentile from %d samples is not to be trusted: there is a chance of %.0f%% "
            "that none of them reaches the true one. Give samples = %d or more.",
            *(count, 100 * 0.99**count, MIN_SAMPLES + 1),
        )


def histogram(title: str, label: str, costs_m_s: Array) -> Figure:
    """The spread of a cost, with its mean and its 99th percentile."""
    figure = Figure(title, label, "samples").histogram(costs_m_s, "samples")
    return figure.rule(x=costs_m_s.mean(), name="mean").rule(x=float(p99(costs_m_s)), name="99%")
