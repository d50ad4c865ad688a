"""Building the report of a run, or of two runs compared, from the results."""

from collections.abc import Sequence
from typing import Any

from tubeway import registry
from tubeway.engine.input_errors import describe_crash
from tubeway.engine.requirements import in_cases
from tubeway.engine.run_results import RunResults
from tubeway.engine.scenario import SWEEP_METRICS
from tubeway.engine.specs import declared_metrics
from tubeway.engine.stage import Result
from tubeway.engine.steps import log, missing_plugins
from tubeway.errors import TubewayError
from tubeway.report.comparison import Comparison
from tubeway.report.markup import Html
from tubeway.report.mission import Mission
from tubeway.report.overview import overview
from tubeway.report.page import Report, RequirementReport, StageReport
from tubeway.report.playback import MAX_BYTES, playback
from tubeway.space.orbit import Orbit
from tubeway.space.trajectory import Trajectory
from tubeway.store.records import StageRecord

MAX_PLAYED = 4  # other trajectories with a player; they share half the leading one's bytes


def leading_stage(run: RunResults) -> str | None:
    """The stage that a run is about: its sweep, or else its last trajectory, or its last stage.

    A trajectory that was read from a file leads only if none was designed.
    """
    if "sweep" in run._records:
        return "sweep"
    designed = sorted(run._records, key=lambda name: run._records[name].plugin != "import")
    flown = (name for name in reversed(designed) if isinstance(_path_of(run, name), Trajectory))
    return next(flown, None) or next(reversed(run._records), None)


def mission_of(run: RunResults, name: str | None) -> Mission | None:
    """A stage's trajectory or orbit, if it has one that can be read."""
    value = _path_of(run, name) if name else None
    return Mission(name, value, run._records[name].metrics) if name and value else None


def report_of(run: RunResults, played: bool = True) -> Report:
    """A run's report. Unless `played`, its trajectories get no overview."""
    lead = leading_stage(run)
    stages = {name: _section(run, record) for name, record in run._records.items()}
    flown = [name for name, stage in stages.items() if isinstance(stage.value, Trajectory)]
    others = [name for name in flown if name != lead][-MAX_PLAYED:]
    for name in [lead, *others] if played and lead else ():
        if mission := mission_of(run, name):
            share = 1.0 if name == lead else 0.5 / len(others)
            stages[name].overview = _overview([mission], share * MAX_BYTES)
    return Report(
        title=run.title,
        status=run.status,
        run=run.number,
        error=run.error,
        started=f"{run.started:%Y-%m-%d %H:%M} UTC",
        stages=list(stages.values()),
        requirements=[
            RequirementReport(r["name"], r["bound"], r["value"], r["met"], in_cases(r))
            for r in run.requirements
        ],
        scenario=run.scenario,
        overrides=run.overrides,
        seed=run.seed,
        versions=run.versions,
        kernels=run.provenance,
        lead=lead,
    )


def comparison_of(
    one: RunResults, other: RunResults, differences: dict[str, list[Any]]
) -> Comparison:
    """The report that lays two runs over each other."""
    runs = one, other
    names = [f"run {run.number}" for run in runs]
    if not (one.number and other.number) or one.number == other.number:
        names = ["first", "second"]
    reports, missions = [report_of(run, played=False) for run in runs], []
    for run, name, report in zip(runs, names, reports, strict=True):
        if mission := mission_of(run, report.lead):
            mission.name = f"{name}, {mission.name}"
            missions.append(mission)
    together = _overview(missions, MAX_BYTES) if len(missions) == 2 else None
    overviews = [together] if together else [_overview([m], MAX_BYTES / 2) for m in missions]
    return Comparison(reports, names, differences, list(filter(None, overviews)))


def _path_of(run: RunResults, name: str) -> Trajectory | Orbit | None:
    metrics = run._records[name].metrics
    if metrics.keys() & {"rows", "arcs"} and "dv_m_s" not in metrics:
        return None  # a table or a tube, which may be too vast to load for nothing
    try:
        value = run.stages[name].value
    except TubewayError:  # a plugin or a kernel is gone, as the stage's section will say
        return None
    return value if isinstance(value, Trajectory | Orbit) else None


def _overview(missions: Sequence[Mission], max_bytes: float) -> Html | None:
    """The player and the timeline. If that fails, it is left out with a warning."""
    try:
        played = playback(missions, max_bytes)
        return overview(missions, played) if played else None
    except Exception as error:
        culprit = f"The overview of '{missions[0].name}'"
        known = isinstance(error, TubewayError)
        log.warning(
            "%s", f"{culprit} is left out. {error}" if known else describe_crash(error, culprit)
        )
        return None


def _section(run: RunResults, record: StageRecord) -> StageReport:
    result, meanings, fault = Result(), SWEEP_METRICS, None
    figures: list[Any] = []
    try:
        result = run.stages[record.name]
        figures = result.draw()
        if record.plugin != "sweep":
            cls = registry.load("stage", registry.as_of("stage", record.plugin, run.versions))
            meanings = dict(getattr(result.value, "metrics", {})) | declared_metrics(cls)
    except TubewayError as error:
        missing = missing_plugins(run.versions)
        reason = str(error).removesuffix(missing) + missing
        log.warning("The report of '%s' is not whole. %s", record.name, reason)
        fault = f"This section is not whole. {reason}"
    return StageReport(
        name=record.name,
        use=record.plugin,
        seconds=record.seconds,
        metrics=record.metrics,
        meanings=meanings,
        value=result.value,
        tables=result.tables,
        figures=figures,
        spec=record.spec,
        error=fault,
    )
