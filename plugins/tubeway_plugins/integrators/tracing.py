"""From the Python of a model or an event to heyoka's expressions."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

from tubeway import Event, InputError, Math, Model


class Same:
    """A dictionary key for a model by its identity, since a model may not be hashable."""

    def __init__(self, model: Model) -> None:
        self.model = model

    def __hash__(self) -> int:
        return id(self.model)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and other.model is self.model


class Equations:
    """A model's equations as heyoka's expressions.

    `fields` are the series of its gravity fields. Those are not written out, so if there are any,
    the expressions serve only to tell models of different forms apart.
    """

    def __init__(
        self, accelerations: tuple, bodies: tuple, parameters: int, edges: tuple, fields: tuple
    ) -> None:
        self.accelerations, self.bodies, self.parameters = accelerations, dict(bodies), parameters
        self.edges, self.fields = edges, fields


_equations = lru_cache(maxsize=None)(Equations)  # models of one form share one instance


class Tracer(Math, ABC):
    """An `m` that records equations for compiling, with two more operations for built-in forces."""

    @abstractmethod
    def switch(self, edge: Any, above: Any, below: Any) -> Any:
        """`above` where `edge` is positive, and else `below`. The edge is noted."""

    @abstractmethod
    def field(self, series: Any, position: Any) -> Any:
        """The acceleration of a series of harmonics at a position on its own axes."""


class Symbolic(Tracer):
    """The functions of `m` as heyoka's expressions. Those of plain numbers stay numbers."""

    def __init__(self) -> None:
        self.edges: list[Any] = []
        self.fields: list[Any] = []

    def apply(self, name: str, *arguments: Any) -> Any:
        import heyoka as hy

        if not any(isinstance(x, hy.expression) for x in arguments):
            return float(super().apply(name, *arguments))
        function = pow if name == "pow" else getattr(hy, name)
        return function(*_expressions(arguments))

    def switch(self, edge: Any, above: Any, below: Any) -> Any:
        import heyoka as hy

        edge, above, below, zero = _expressions([edge, above, below, 0.0])
        if edge not in self.edges:
            self.edges.append(edge)
        return hy.select(hy.gt(edge, zero), above, below)

    def field(self, series: Any, position: Any) -> Any:
        self.fields.append(series)
        return _expressions(position)


def _expressions(terms: Any) -> tuple:
    import heyoka as hy

    return tuple(e if isinstance(e, hy.expression) else hy.expression(float(e)) for e in terms)


@contextmanager
def tracing(what: str) -> Iterator[Symbolic]:
    """The `m` for some equations, and the remedy if they treat a symbol as a number."""
    try:
        yield Symbolic()
    except TypeError as error:
        if "heyoka" not in str(error):
            raise
        raise InputError(
            f"{what} cannot be compiled. Use arithmetic and the functions of m, such as m.sqrt in "
            f"place of np.sqrt or math.sqrt, and do not compare or branch. ({error})"
        ) from error


def variables() -> list[Any]:
    """The six coordinates of the state."""
    import heyoka

    return heyoka.make_vars("x", "y", "z", "vx", "vy", "vz")


def shapes_of(events: Sequence[Event]) -> tuple:
    """What the compiled code depends on in each event: function, number of values, body, direction.

    A fifth item is the index of the first event on the same surface. heyoka reports only one of two
    zeros that coincide, so such events must share a callback.
    """
    surfaces = [(e.function, tuple(e.values), e.body) for e in events]
    return tuple(
        (e.function, len(e.values), e.body, e.direction, surfaces.index(surface))
        for e, surface in zip(events, surfaces, strict=True)
    )


def event_zeros(equations: Equations, shapes: tuple) -> list[Any]:
    """The events' functions. Their values follow the model's parameters."""
    import heyoka as hy

    zeros, used = [], equations.parameters
    for function, count, body, _, _ in shapes:
        q, used = [hy.par[used + i] for i in range(count)], used + count
        with tracing("An event's function") as m:
            zeros.append(
                Event(function, body=body).value(hy.time, variables(), equations.bodies, q, m)
            )
    return list(_expressions(zeros))


def trace(model: Model) -> Equations:
    """A model's equations, which are traced only once."""
    return _trace(Same(model))


@lru_cache(maxsize=256)
def _trace(key: Same) -> Equations:
    import heyoka as hy

    model = key.model
    p = [hy.par[i] for i in range(len(model.parameters(model.start_time)))]
    with tracing(f"The equations of {type(model).__name__}") as m:
        bodies = model.body_states(hy.time, p, m)
        accelerations = model.accelerations(hy.time, variables(), p, m)
    states = tuple((name, _expressions(state)) for name, state in bodies.items())
    return _equations(_expressions(accelerations), states, len(p), tuple(m.edges), tuple(m.fields))
