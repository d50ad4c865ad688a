"""Keeping a report small enough to send by mail."""

import json
import logging
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from tubeway.report.thinning import thin_figure

Plots: TypeAlias = dict[str, list[dict[str, Any]]]
"""Each stage's figures, as `figure_json` gives them."""

MAX_BYTES = 10_000_000
MAX_PASSES = 4  # one is enough unless a heavy figure is a picture, which cannot be thinned
MARGIN = 1.05  # a curve keeps its ends and its breaks, so it sheds a little less than was asked


def within_limit(write: Callable[[Plots], str], figures: Plots) -> str:
    """The page that `write` makes, with the heaviest figures thinned if it would be too large."""
    page = write(figures)
    for _ in range(MAX_PASSES):
        if (excess := len(page.encode(errors="replace")) - MAX_BYTES) < 0:
            return page
        sizes = {name: [len(json.dumps(f)) for f in some] for name, some in figures.items()}
        cap = _size_cap([size for some in sizes.values() for size in some], MARGIN * excess + 1e4)
        figures = {
            name: [
                thin_figure(figure, cap / size) if size > cap else figure
                for figure, size in zip(some, sizes[name], strict=True)
            ]
            for name, some in figures.items()
        }
        page = write(figures)
    if (size := len(page.encode(errors="replace"))) >= MAX_BYTES:
        words = "The report has %.1f MB, in pictures and tables that cannot be thinned."
        logging.getLogger("tubeway").warning(words, size / 1e6)
    return page


def _size_cap(sizes: list[int], excess: float) -> float:
    """The greatest size that any figure may keep, if together they are to shed the excess."""
    caps = np.sort([0, *sizes])[::-1]
    shed = np.cumsum(caps) - caps * np.arange(1, len(caps) + 1)
    return float(np.interp(excess, shed, caps))
