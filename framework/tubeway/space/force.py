"""What a force must provide to be added to a model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pydantic_core import core_schema

from tubeway import registry
from tubeway.errors import InputError, did_you_mean
from tubeway.space.arrays import Array
from tubeway.space.model import Model, Terms
from tubeway.space.spec import Spec, plain


class Force(Spec):
    """An acceleration that a model adds to its own, in that model's frame and units.

    `accelerations` is written like a model's, with arithmetic and the functions of `m`. Numbers
    that it takes from `p`, and not from `self`, can change without a new compilation.
    """

    def parameters(self, model: Model, t: float) -> Sequence[float] | Array:
        """The force's own run-time parameters `p`. They may change only at `breaks`."""
        return ()

    def accelerations(
        self, t: Any, state: Terms, bodies: Mapping[str, Terms], p: Terms, m: Any
    ) -> Terms:
        """The three accelerations. `bodies` has the six coordinates of each body, by name."""
        raise InputError(f"{type(self).__name__} has no method `accelerations`. Write it.")

    def breaks(self, model: Model, start: float, end: float) -> Array:
        """The times between `start` and `end`, ascending, at which `parameters` change."""
        return np.empty(0)

    def for_model(self, model: Model) -> "Force":
        """The force as it acts in a particular model: by default, itself.

        The model asks once, when it is made. Raise `InputError` here to refuse it, or return
        another force if the form of the equations depends on the model or on a file.
        """
        return self

    def validity_warning(self, model: Model, t: Array, states: Array) -> str | None:
        """The text of a warning if the force is not valid at some of these states, or None."""
        return None

    @property
    def use(self) -> str:
        """The name of the force's plugin."""
        return registry.name_of("force", type(self))

    @staticmethod
    def named(use: str, **keys: Any) -> "Force":
        """A force by its plugin's name: `Force.named("solar-pressure", beta=0.02)`."""
        return registry.load("force", use)._checked(**keys)

    @classmethod
    def __get_pydantic_core_schema__(cls, source: Any, handler: Any) -> core_schema.CoreSchema:
        """A key of the type `Force` itself takes any force, or a table with `use`."""
        if cls.__module__ != __name__:
            return handler(source)
        dump = core_schema.plain_serializer_function_ser_schema(_to_table, info_arg=True)
        return core_schema.no_info_plain_validator_function(_from_table, serialization=dump)

    @classmethod
    def __get_pydantic_json_schema__(cls, schema: Any, handler: Any) -> dict[str, Any]:
        return handler(schema) if cls is not Force else {"type": "object", "format": "force"}


def force_class(table: Mapping[str, Any]) -> type[Force]:
    """The class that a table's `use` names."""
    if not isinstance(use := table.get("use"), str):
        choices = did_you_mean("", registry.entries("force"))
        raise InputError(f"It must name the force's plugin. {choices}", "use")
    if not registry.claims_to("force", use):
        use = plain(use).replace("_", "-").replace(" ", "-")
    try:
        return registry.load("force", use)
    except InputError as error:
        raise InputError(str(error), "use") from None


def _from_table(given: Any) -> Force:
    if isinstance(given, Force):
        return given
    if not isinstance(given, Mapping):
        raise InputError(f'Give a table such as {{ use = "relativity" }}, not {given!r:.40}.')
    return force_class(given).model_validate({k: v for k, v in given.items() if k != "use"})


def _to_table(force: Force, info: Any) -> dict[str, Any]:
    """The table that `_from_table` reads back. For the store, `use` says whose plugin it is."""
    use = registry.full_name("force", type(force)) if info.exclude_unset else force.use
    omitted = {"exclude_unset": info.exclude_unset, "exclude_none": info.exclude_none}
    return {"use": use, **force.model_dump(mode=info.mode, **omitted)}
