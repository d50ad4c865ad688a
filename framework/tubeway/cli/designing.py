"""The commands that take a scenario: `run` and `check`."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING

import click

from tubeway.cli.destinations import check_destination
from tubeway.cli.program import json_option, print_json, program, store_option
from tubeway.errors import InputError

if TYPE_CHECKING:
    from tubeway.engine.running import Runner

set_option = click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="KEY=VALUE",
    help='Override a key: stages.orbit.az="120000 km". With no value, remove it.',
)


@program.command()
@click.argument("scenario")
@set_option
@json_option
@click.option("--report", type=Path, metavar="FILE", help="Write the HTML report.")
@click.option("--workers", type=click.IntRange(1, 4096), metavar="N", help="Use at most N cores.")
@click.option("--scheduler", metavar="ADDRESS", help="Spread the work over this Dask cluster.")
@click.option("--reuse", is_flag=True, help="Take unchanged stages from the store.")
@store_option
def run(
    scenario: str,
    settings: tuple[str, ...],
    as_json: bool,
    report: Path | None,
    workers: int | None,
    scheduler: str | None,
    reuse: bool,
    store: str | None,
) -> None:
    """Run a scenario file, or a shipped scenario by name."""
    from tubeway.cli.display import show_run

    failure: BaseException | None = None
    with _json_errors(as_json):
        if report and (report.is_dir() or not report.parent.is_dir()):
            raise InputError(f"The report cannot be written to '{report}'. Check its folder.")
        runner = _load_runner(scenario, settings)
        if report:
            check_destination(report, store, runner.inputs())
        try:
            with redirect_stdout(sys.stderr):
                runner.execute(store, reuse, workers, scheduler, progress=True)
        except InputError:
            raise
        except (Exception, KeyboardInterrupt) as error:
            if runner.run.status == "running":
                raise
            failure = error
    if failure and runner.run.status in ("ok", "unmet"):  # the store failed at the very end
        runner.run.status, runner.run.error = "failed", str(failure)
    if as_json:
        print_json(runner.run.summary())
    else:
        show_run(runner.run, with_error=False)
    if report and not isinstance(failure, KeyboardInterrupt):
        runner.run.report(report)
        click.echo(f"Wrote {report}.", err=True)
    if failure:
        raise failure
    if runner.run.unmet:
        click.echo(f"Requirements not met: {', '.join(runner.run.unmet)}.", err=True)
        sys.exit(1)


@program.command()
@click.argument("scenario")
@set_option
@json_option
def check(scenario: str, settings: tuple[str, ...], as_json: bool) -> None:
    """Validate a scenario without running it."""
    with _json_errors(as_json):
        runner = _load_runner(scenario, settings)
    order, cases = list(runner.scenario.steps), runner.sweep.count if runner.sweep else None
    if as_json:
        print_json({"status": "ok", "error": None, "order": order, "cases": cases})
        return
    click.echo(f"{scenario} is valid. Its stages run in this order: {', '.join(order)}.")
    if runner.sweep:
        click.echo(f"Its sweep runs {', '.join(runner.sweep.stages)}. Cases: {cases}.")


def _load_runner(scenario: str, settings: tuple[str, ...]) -> "Runner":
    from tubeway.engine.document import Document, parse_setting

    document = Document.read(scenario).overridden(dict(map(parse_setting, settings)))
    from tubeway.engine.running import Runner

    with redirect_stdout(sys.stderr):
        return Runner(document)


@contextmanager
def _json_errors(as_json: bool) -> Iterator[None]:
    """With `--json`, print an object for an error that comes before there is a run."""
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        status = "failed" if isinstance(error, Exception) else "interrupted"
        status = "invalid" if isinstance(error, InputError) else status
        if as_json:
            print_json(
                {"run": None, "status": status, "error": str(error), "unmet": [], "stages": {}}
            )
        raise
