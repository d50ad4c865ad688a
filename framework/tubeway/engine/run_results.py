"""A run's record together with its stages' results: all that a report is made from."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from tubeway.engine.stage import Result
from tubeway.store.records import RunRecord, StageRecord


@dataclass(repr=False)
class RunResults(RunRecord):
    """The data of a `Run`, without the methods that load and report it."""

    stages: Mapping[str, Result] = field(default_factory=dict)
    """The results by name. A loaded run reads each from the store when it is first used."""
    _records: dict[str, StageRecord] = field(default_factory=dict, init=False)
