"""Tables and summaries on the terminal."""

import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from tubeway.cli.program import printable

if TYPE_CHECKING:
    from tubeway.engine.run import Run
    from tubeway.report.mission import Mission

MAX_EVENTS = 14
MAX_CASES = 20
_COLORS = {"ok": "green", "met": "green", "running": "blue", "interrupted": "yellow"}
_COLORS |= dict.fromkeys(["unmet", "failed"], "red")


def _console() -> Console:
    """Lines are not folded for a pipe."""
    return Console(highlight=False, emoji=False, width=None if sys.stdout.isatty() else 160)


def _cell(value: Any) -> Text:
    words = "" if value is None else printable(value)
    return Text(words, _COLORS.get(words, ""))


def show_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Rows under a header."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for title in header:
        table.add_column(Text(printable(title)), overflow="fold")
    for row in rows:
        table.add_row(*map(_cell, row))
    console = _console()
    with console.capture() as captured:
        console.print(table)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()))


def show_markdown(text: str) -> None:
    """A page of the reference."""
    from rich.markdown import Markdown

    _console().print(Markdown(text))


def show_run(run: "Run", with_error: bool = True) -> None:
    """The design and its timeline, the requirements, the other stages, and the outcome."""
    from tubeway.engine.reporting import leading_stage, mission_of

    console, lead = _console(), leading_stage(run)
    console.print(Text(printable(run.title), "bold"))
    if lead:
        _show_stage(console, run, lead, mission_of(run, lead))
    if run.requirements:
        console.print()
        show_table(["requirement", "bound", "found", ""], map(_verdict, run.requirements))
    if others := [name for name in run._records if name != lead]:
        console.print(Text("\nThe other stages", "bold"))
    for name in others:
        _show_stage(console, run, name, None)
    number = f"Run {run.number}" if run.number else "The run"
    took = f" in {run.seconds:.1f} s" if run.seconds else ""
    console.print(Text(f"\n{number}: ") + _cell(run.status) + Text(took))
    if with_error and run.error:
        console.print(Text(printable(run.error)), soft_wrap=True)


def _show_stage(console: Console, run: "Run", name: str, mission: "Mission | None") -> None:
    stage = run._records[name]
    took = "reused" if stage.reused else f"{stage.seconds:.2f} s"
    what = f"{stage.plugin} in {stage.model}" if stage.model else stage.plugin
    console.print(Text.assemble("\n", (name, "bold cyan"), (f"  {what}, {took}", "dim")))
    if mission and not mission.orbit:
        _show_mission(console, mission)
    _show_metrics(console, stage.metrics)
    if stage.plugin == "sweep":
        _show_cases(run, list(stage.spec))


def _show_mission(console: Console, mission: "Mission") -> None:
    """What the report's first screen says. If it cannot be found, the metrics still follow."""
    try:
        facts, event_summary, events = (
            mission.facts,
            mission.event_summary,
            mission.highlights(MAX_EVENTS),
        )
    except Exception as error:
        console.print(Text(f"  Its timeline is unknown: {printable(error)}\n", "yellow"))
        return
    width = max(map(len, facts))
    for number, (label, words) in enumerate([mission.headline, *facts.items()]):
        line = f"  {label:<{width}}  {printable(words)}"
        console.print(Text(line, "" if number else "bold"), soft_wrap=True)
    some = f" The {len(events)} greatest:" * (len(events) < len(mission.events))
    console.print(Text(f"\n  {printable(event_summary)}{some}"), soft_wrap=True)
    day = mission.units.time.removesuffix("s")
    times = [mission.elapsed(event.start_s) for event in events]
    for time, event in zip(times, events, strict=True):
        cells = [
            f"{day} {time:>{max(map(len, times))}}",
            mission.date(event.start_s),
            event.what.ljust(max(len(other.what) for other in events)),
            event.size,
        ]
        console.print(Text(printable("  " + "  ".join(filter(None, cells)))), soft_wrap=True)
    console.print()


def _show_metrics(console: Console, metrics: dict[str, Any]) -> None:
    """In as many columns as fit, where there are many."""
    from tubeway.report.digits import format_value

    width = max(map(len, metrics), default=0)
    lines = [
        Text(f"  {k:<{width}}  ") + _cell(format_value(value, k)) for k, value in metrics.items()
    ]
    widest = max(map(len, lines), default=0) + 2
    across = max(1, min(min(console.width, 120) // widest, len(lines) // 4))
    down = -(-len(lines) // across)
    for row in range(down):
        console.print(
            "".join(f"{line.plain:<{widest}}" for line in lines[row::down]).rstrip(), markup=False
        )


def _verdict(verdict: dict[str, Any]) -> list[Any]:
    from tubeway.engine.requirements import in_cases
    from tubeway.report.digits import format_against_bound

    name, bound, value = verdict["name"], verdict["bound"], verdict["value"]
    found = "absent" if value is None else format_against_bound(value, name, bound, verdict["met"])
    outcome = "met" if verdict["met"] else "unmet"
    return [name, bound, found, outcome + in_cases(verdict)]


def _show_cases(run: "Run", keys: list[str]) -> None:
    from tubeway.engine.sweep import main_metrics
    from tubeway.report.digits import format_exact, format_value

    table = run.stages["sweep"].value
    required = [verdict["name"] for verdict in run.requirements]
    metrics = main_metrics(table, keys, required)[: 3 if len(keys) == 1 else 2]
    names = ["case", *keys, "status", *metrics]
    print()
    columns = [
        [format_exact(cell) if name in keys else format_value(cell, name) for cell in cells]
        for name in names
        for cells in [table[name][:MAX_CASES].tolist()]
    ]
    show_table([name.removeprefix("stages.") for name in names], zip(*columns, strict=True))
    for number, reason in zip(table["case"], table["reason"][:MAX_CASES], strict=False):
        if reason:
            print(f"Case {number}: {printable(reason)}")
    if len(table) > MAX_CASES:
        print(f"For all {len(table)} cases: tubeway export {run.number} sweep -o sweep.csv")
