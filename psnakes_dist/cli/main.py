"""The `psnakes` command. Each command imports what it needs, so that `--help` is quick."""

import atexit
import gc
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, NoReturn

import typer

from psnakes_dist.cli import (
    assess_commands,
    job_commands,
    map_commands,
    run_commands,
    science_commands,
    simulate_commands,
)
from psnakes_dist.cli.terminal import BAD_INPUT, FAILED, printable
from psnakes_dist.errors import InputError, RunError, is_disk_full
from psnakes_dist.version import VERSION

app = typer.Typer(no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (
    simulate_commands.demo,
    run_commands.run,
    run_commands.inspect,
    run_commands.submit,
    run_commands.lightcurves,
    job_commands.status,
    job_commands.cancel,
    job_commands.report,
    job_commands.cut,
    assess_commands.measure,
    assess_commands.inject,
    assess_commands.score,
    map_commands.subtract,
    map_commands.mask,
    science_commands.match,
    science_commands.mass,
    science_commands.selection,
    simulate_commands.simulate,
    simulate_commands.forecast,
):
    app.command(short_help=command.__doc__)(command)  # which is otherwise cut short


def _show_version(asked: bool) -> None:
    if asked:
        print(f"psnakes {VERSION}")
        raise typer.Exit


@app.callback()
def _psnakes(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Bayesian catalogues of compact sources in sky maps.

    Exit codes: 0 complete; 2 bad input or settings; 3 a catalogue was written, but some patches
    failed; 1 anything else.
    """


def main() -> None:
    """The entry point of `psnakes`."""
    with explained():
        app(prog_name="psnakes")


@contextmanager
def explained() -> Iterator[None]:
    """Around a whole program: errors become a message and an exit code."""
    # A queue that ends a job, or `docker stop`, is as orderly as Ctrl-C.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Importing and tidying up make few cycles, and the collector's passes would cost a second.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    try:
        yield
    except (InputError, RunError) as error:
        _fail(error.with_flags(), BAD_INPUT if isinstance(error, InputError) else FAILED)
    except MemoryError:
        _fail("There is not enough memory. Ask for less, or use a machine with more.")
    except OSError as error:
        name = error.filename and os.fsdecode(error.filename)
        if is_disk_full(error):
            _fail(
                f"The disk is full, so {name or 'a file'} was not written. "
                "Free some space, then give the same command."
            )
        if name is None:
            raise
        _fail(f"{name}: {error.strerror}.")


def _fail(message: str, code: int = FAILED) -> NoReturn:
    print(f"Error: {printable(message)}", file=sys.stderr)
    sys.exit(code)
