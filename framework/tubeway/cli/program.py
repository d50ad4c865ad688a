"""The `tubeway` program: its shared options, its messages and its exit status."""

import atexit
import gc
import json
import logging
import os
import signal
import sys
import threading
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

import click

from tubeway.errors import InputError, TubewayError

store_option = click.option(
    "--store",
    metavar="URL",
    help="The store: a file or a SQLAlchemy URL. By default TUBEWAY_STORE, or tubeway.db.",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
case_option = click.option(
    "--case",
    type=click.IntRange(1, 10**9),
    metavar="N",
    help="One case of a sweep, by its number.",
)


class _Program(click.Group):
    """Turns every failure into a message and an exit status."""

    def add_command(self, cmd: click.Command, name: str | None = None) -> None:
        show = click.Option(
            ["--traceback"],
            is_flag=True,
            expose_value=False,
            callback=lambda context, _, wanted: context.meta.update(traceback=wanted),
            help="Show where an error arose.",
        )
        cmd.params.append(show)
        super().add_command(cmd, name)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with _messages(), _interruptible():
                return super().invoke(ctx)
        except (click.ClickException, click.exceptions.Exit, click.Abort, BrokenPipeError):
            raise
        except (Exception, KeyboardInterrupt) as error:
            if ctx.meta.get("traceback"):
                traceback.print_exc()
            ctx.exit(_report_error(error))


def _report_error(error: BaseException) -> int:
    if isinstance(error, KeyboardInterrupt):
        click.echo("Interrupted.", err=True)
        return 130
    message = str(error)
    if not isinstance(error, TubewayError):
        from tubeway.engine.input_errors import describe_crash

        message = describe_crash(error, "tubeway")
    for line in message.splitlines():
        click.echo(f"{click.style('Error:', fg='red', bold=True)} {printable(line)}", err=True)
    return 2 if isinstance(error, InputError) else 1


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        lead = "Warning: " if record.levelno >= logging.WARNING else ""
        print(lead + printable(record.getMessage()), file=sys.stderr)


@contextmanager
def _messages() -> Iterator[None]:
    log, handler = logging.getLogger("tubeway"), _Messages()
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


@contextmanager
def _interruptible() -> Iterator[None]:
    """Treat SIGTERM, which batch systems send, as a keyboard interrupt."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def printable(text: object) -> str:
    """A user's text without control characters, which a terminal might act on."""
    return "".join(c if c.isprintable() or c == "\n" else " " for c in str(text))


def print_json(data: Any) -> None:
    """One object on standard output."""
    click.echo(json.dumps(data, indent=2, default=str))


@click.group(cls=_Program, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="tubeway", message="tubeway %(version)s")
def program() -> None:
    """Design low-energy space missions.

    Try `tubeway examples`, then `tubeway run ganymede-europa --report tour.html`.
    """


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run the program, and exit."""
    # The matrices are small, and tubeway spreads its own work over the cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Importing makes many objects and no garbage, and by default they are searched over and over.
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)  # nor need they be searched as the process ends
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    program.main(arguments, prog_name="tubeway")
    sys.exit(0)
