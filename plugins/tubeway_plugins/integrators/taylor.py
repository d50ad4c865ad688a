"""Taylor's method, with one arc in each SIMD lane.

Biscani and Izzo, "Revisiting high-order Taylor methods for astrodynamics and celestial mechanics"
and "Reliable event detection for Taylor methods in astrodynamics". The model decides what flies:

- heyoka, through `lanes`, compiles any model. It flies those with a shadow, and all of them
  where llvmlite is missing.
- `series` takes those with smooth equations, such as the CR3BP and an ephemeris of point masses.
  It has the same order and rule for the step, but does not return to Python at each arc and event.
- `picard` takes those with a gravity field beyond J2.
"""

import logging
import math
import threading
from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from importlib.util import find_spec
from typing import Any

from tubeway import Flight, Integrator
from tubeway_plugins.integrators.lanes import Lanes
from tubeway_plugins.integrators.series.stepper import Form, form_of
from tubeway_plugins.integrators.tracing import shapes_of, trace

FIELD_ARCS = 16  # in a gravity field, so many arcs take a millisecond or more: a thread repays that


class Taylor(Integrator):
    """Compiled Taylor series of order 20, with exact event detection and SIMD batches."""

    threaded = True

    def __init__(self) -> None:
        self._idle: dict[Any, list[Lanes]] = defaultdict(list)
        self._lock = threading.Lock()
        self.uses_series = find_spec("llvmlite") is not None

    @classmethod
    def unavailable(cls) -> str | None:
        if find_spec("heyoka"):
            return None
        return "heyoka is not installed; get it with `conda install -c conda-forge heyoka.py`."

    def arcs_per_thread(self, flight: Flight) -> int:
        if len(flight.states) > FIELD_ARCS:
            with self._lock:
                if not self._series_form(flight) and trace(flight.model).fields:
                    return FIELD_ARCS
        return super().arcs_per_thread(flight)

    def _series_form(self, flight: Flight) -> Form | None:
        return form_of(flight.model) if self.uses_series else None

    def fly(self, flight: Flight, arcs: Iterator[int]) -> None:
        # Jorba and Zou's order is one more than this. Tolerances that share it share heyoka's code.
        order = math.ceil(-math.log(flight.tolerance or 2.3e-16) / 2)
        with self._lock:
            form = self._series_form(flight)
            stepper = form and form.stepper(flight.events, flight.stm)
        if stepper:
            stepper.fly(flight, arcs, order + 1)
        else:
            self._fly_with_heyoka(flight, arcs, order)

    def _fly_with_heyoka(self, flight: Flight, arcs: Iterator[int], order: int) -> None:
        with self._lock:
            equations = trace(flight.model)
        if equations.fields:
            _field_integrator().fly(flight, arcs)
            return
        # An event is ignored for a while after its zero. heyoka's own choice of that time overlooks
        # the rounding of the state, and near a body it finds one periapsis over and over.
        cooldown = 10.0 ** round(math.log10(flight.instant * max(1, 1e12 * math.exp(-2 * order))))
        with self._lock:
            key = (equations, shapes_of(flight.events), flight.stm, order, cooldown)
            idle = self._idle[key]
            lanes = idle.pop() if idle else Lanes(*key)
        lanes.fly(flight, arcs)
        idle.append(lanes)


@cache
def _field_integrator() -> Integrator:
    """The method for gravity fields. It is imported late, since most runs have none."""
    if find_spec("llvmlite"):
        from tubeway_plugins.integrators.picard.integrator import Picard

        return Picard()
    from tubeway_plugins.integrators.dop853 import Dop853

    words = "Gravity fields are flown by the far slower 'dop853'. Install llvmlite."
    logging.getLogger("tubeway").warning(words)
    return Dop853()
