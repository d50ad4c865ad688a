"""The commands that work on the store."""

import sys
from contextlib import closing
from pathlib import Path
from typing import Any

import click

from tubeway.cli.destinations import check_destination
from tubeway.cli.program import case_option, json_option, print_json, program, store_option
from tubeway.errors import InputError, did_you_mean

output_option = click.option(
    "-o", "--output", type=Path, required=True, metavar="FILE", help="The file to write."
)
STATUSES = ["ok", "unmet", "failed", "interrupted", "running"]


@program.command()
@click.option("--where", multiple=True, metavar="CONDITION", help="Such as 'tour.dv_m_s < 1500'.")
@click.option("--status", type=click.Choice(STATUSES), help="Only the runs with this status.")
@click.option(
    "--limit",
    type=click.IntRange(0, 10**9),
    default=20,
    metavar="N",
    help="The newest N; 0 for all.",
)
@click.option("--json", "as_json", is_flag=True, help="Print a JSON list.")
@store_option
def runs(
    where: tuple[str, ...], status: str | None, limit: int, as_json: bool, store: str | None
) -> None:
    """List the stored runs, the newest first."""
    from tubeway.cli.display import show_table
    from tubeway.store.queries import Store

    with closing(Store(store)) as database:
        found = database.runs(where, status, limit + 1 if limit else None)
    shown = found[: limit or None]
    if as_json:
        print_json(
            [
                {
                    "run": run.number,
                    "started": f"{run.started:%Y-%m-%dT%H:%M:%SZ}",
                    "status": run.status,
                    "seconds": run.seconds,
                    "title": run.title,
                }
                for run in shown
            ]
        )
    elif shown:
        rows = [
            [r.number, f"{r.started:%Y-%m-%d %H:%M:%S}", r.status, _tenths(r.seconds), r.title]
            for r in shown
        ]
        show_table(["run", "started (UTC)", "status", "seconds", "title"], rows)
    else:
        click.echo(f"There are no {'such ' * bool(where or status)}runs in {database.name}.")
    if len(found) > len(shown):
        click.echo("There are older runs. --limit 0 lists all.", err=True)


def _tenths(seconds: float | None) -> str:
    return "" if seconds is None else f"{seconds:.1f}"


@program.command()
@click.argument("run", default="last")
@case_option
@json_option
@store_option
def show(run: str, case: int | None, as_json: bool, store: str | None) -> None:
    """Print a run's metrics and requirements. RUN is a number or `last`."""
    from tubeway.cli.display import show_run
    from tubeway.engine.run import Run

    found = Run.load(run, store, case)
    if as_json:
        print_json(found.summary())
    else:
        show_run(found)


@program.command()
@click.argument("first", metavar="RUN")
@click.argument("second", metavar="RUN")
@json_option
@click.option("--report", type=Path, metavar="FILE", help="Write a report that overlays the two.")
@store_option
def diff(first: str, second: str, as_json: bool, report: Path | None, store: str | None) -> None:
    """Show how two runs differ: in their keys, versions and metrics."""
    from tubeway.cli.display import show_table
    from tubeway.engine.run import Run, differences, to_json_safe
    from tubeway.report.comparison import change_row

    a, b = Run.load(first, store), Run.load(second, store)
    if report:
        check_destination(report, store, a.provenance | b.provenance)
    changes = differences(a, b)
    if as_json:
        print_json({"runs": [a.number, b.number], "differences": to_json_safe(changes)})
    elif changes:
        rows = [change_row(name, *pair) for name, pair in changes.items()]
        show_table(["", f"run {a.number}", f"run {b.number}", "change"], rows)
    else:
        click.echo(f"Runs {a.number} and {b.number} do not differ.")
    if report:
        a.report(report, against=b)
        click.echo(f"Wrote {report}.", err=True)


@program.command()
@click.argument("numbers", nargs=-1, required=True, metavar="RUN...")
@store_option
def delete(numbers: tuple[str, ...], store: str | None) -> None:
    """Remove runs from the store, for good."""
    from tubeway.store.queries import Store

    with closing(Store(store)) as database:
        statuses = {run.number or 0: run.status for run in map(database.run, numbers)}
        if running := [number for number, status in statuses.items() if status == "running"]:
            raise InputError(f"Run {running[0]} is still running. Stop it first.")
        database.delete(list(statuses))
    click.echo(f"Deleted run{'s' * (len(statuses) > 1)} {', '.join(map(str, statuses))}.", err=True)


@program.command()
@click.argument("run")
@click.argument("stage")
@output_option
@click.option("--format", "use", metavar="NAME", help="The format, if not by the extension.")
@click.option("--frame", help="inertial, rotating, a system, or axes such as ECLIPJ2000.")
@click.option("--center", metavar="BODY", help="The body at the origin.")
@click.option("--option", "options", multiple=True, metavar="KEY=VALUE", help="A format's option.")
@case_option
@store_option
def export(
    run: str,
    stage: str,
    output: Path,
    use: str | None,
    frame: str | None,
    center: str | None,
    options: tuple[str, ...],
    case: int | None,
    store: str | None,
) -> None:
    """Write a stage's value, STAGE.TABLE, or the trajectory STAGE.ROW to a file."""
    from tubeway.engine.run import Run
    from tubeway.engine.steps import part_of
    from tubeway.space.trajectory import Trajectory

    found, (name, _, table) = Run.load(run, store, case), stage.removeprefix("@").partition(".")
    check_destination(output, store, found.provenance)
    if name not in found.stages:
        hint = did_you_mean(name, found.stages)
        if "sweep" in found.stages:
            hint += " For a swept stage, add --case N."
        elif found.error:
            hint = f"It stopped so: {found.error}"
        raise InputError(f"Run {found.number} has no finished stage '{name}'. {hint}")
    result = found.stages[name]
    if table == "burns" and table not in result.tables and isinstance(result.value, Trajectory):
        value = result.value.burn_table()
    else:
        value = part_of(result, name, table)
    _save(value, output, use, {"frame": frame, "center": center}, options)
    click.echo(f"Wrote {output}.", err=True)


def _save(
    value: object, output: Path, use: str | None, flags: dict[str, Any], options: tuple[str, ...]
) -> None:
    """Save a value. An option is parsed as TOML, and retried as text if the format refuses that."""
    from tubeway.engine.document import parse_setting
    from tubeway.space.format import Format

    given, texts = {key: flag for key, flag in flags.items() if flag is not None}, {}
    for option in options:
        key, _, text = (part.strip() for part in option.partition("="))
        key = key.lower().replace("-", "_")
        if not (key and text):
            raise InputError(f"--option takes KEY=VALUE, such as time_system=UTC, not '{option}'.")
        if key in given or key in ("use", "value", "path"):
            raise InputError(f"The option {key} is given already. Leave out one of the two.")
        given[key], texts[key] = parse_setting(option)[1], text
    while True:
        try:
            return Format.save(value, output, use=use, **given)
        except InputError as error:
            if error.key not in texts or isinstance(given[error.key], str | list | dict):
                raise
            given[error.key] = texts[error.key]


@program.command()
@click.argument("run", default="last")
@output_option
@case_option
@store_option
def report(run: str, output: Path, case: int | None, store: str | None) -> None:
    """Write a run's report: one HTML file that works offline."""
    from tubeway.engine.run import Run

    found = Run.load(run, store, case)
    check_destination(output, store, found.provenance)
    found.report(output)
    click.echo(f"Wrote {output}.", err=True)


@program.command()
@click.argument("run", default="last")
@case_option
@json_option
@store_option
def verify(run: str, case: int | None, as_json: bool, store: str | None) -> None:
    """Fly a run's trajectories again, with the other integrator."""
    from tubeway.cli.display import show_table
    from tubeway.engine import verify as verification
    from tubeway.engine.progress import bars
    from tubeway.engine.run import Run, StoredResults, to_json_safe
    from tubeway.engine.session import session
    from tubeway.store.queries import Store

    found = Run.load(run, store, case)
    name, tolerance = verification.other_integrator(found.integrator)
    with closing(Store(store)) as database, bars() as shown, session(bars=shown):
        cases = StoredResults(
            database, {} if case else database.swept(found.number), found.versions
        )
        defects = verification.verify(found, cases)
    ok = all(row.ok for row in defects.values())
    if as_json:
        stages = {stage: row._asdict() for stage, row in defects.items()}
        print_json(
            to_json_safe({"run": found.number, "integrator": name, "ok": ok, "stages": stages})
        )
    elif defects:
        how = f"{name} at a tolerance of {tolerance:g}" if tolerance else name
        click.echo(
            f"Run {found.number} was designed with {found.integrator}, and flown with {how}."
        )
        rows = [
            [stage, row.legs, *(f"{x:.2g}" for x in row[1:-1]), "ok" if row.ok else "failed"]
            for stage, row in defects.items()
        ]
        show_table(["stage", *verification.Defects._fields[:-1], ""], rows)
    else:
        click.echo(f"Run {found.number} has no designed trajectory.")
    sys.exit(0 if ok else 1)
