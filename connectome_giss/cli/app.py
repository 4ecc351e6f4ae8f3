"""The command group, and what each kind of ending looks like."""

import atexit
import errno
import gc
import logging
import os
import signal
from types import FrameType
from typing import Any, NoReturn

import click

from connectome_giss._version import __version__
from connectome_giss.cli.compare import compare
from connectome_giss.cli.demo import demo
from connectome_giss.cli.export import export
from connectome_giss.cli.maintain import drop, verify, withdraw
from connectome_giss.cli.reference import reference
from connectome_giss.cli.report import report
from connectome_giss.cli.run import run
from connectome_giss.cli.status import status
from connectome_giss.errors import RefusedError

DEBUG_VARIABLE = "CONNECTOME_GISS_DEBUG"
KEPT = "Finished work is kept; the same command carries on from there."


class Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        logging.getLogger("connectome_giss").setLevel(logging.INFO)
        logging.getLogger("connectome_giss").addHandler(logging.StreamHandler())
        signal.signal(signal.SIGTERM, _interrupt)  # As Slurm sends at the walltime.
        # Collecting garbage among the libraries' objects costs a fifth of a short run.
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
        try:
            return super().invoke(ctx)
        except RefusedError as error:
            _fail(str(error), 2)
        except KeyboardInterrupt:
            _fail(f"Stopped. {KEPT}" if ctx.invoked_subcommand == "run" else "Stopped.", 1)
        except (click.exceptions.Exit, click.Abort, BrokenPipeError):
            raise
        except (OSError, RuntimeError) as error:
            if os.environ.get(DEBUG_VARIABLE):
                raise
            full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
            advice = ["The disk or your quota is full; make room."] if full else []
            advice += [KEPT] if ctx.invoked_subcommand == "run" else []
            _fail("\n".join([str(error), *advice]), 1)


def _interrupt(number: int, frame: FrameType | None) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # A second one must not cut the clean-up short.
    raise KeyboardInterrupt


def _fail(message: str, code: int) -> NoReturn:
    click.echo(f"Error: {message}", err=True)
    raise click.exceptions.Exit(code)


@click.group(
    cls=Commands,
    commands=[demo, run, status, report, export, compare, reference, verify, withdraw, drop],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Exit codes: 0 done; 2 refused, nothing written; 3 finished, but some scans failed; "
    "1 anything else.",
)
@click.version_option(__version__, prog_name="connectome-giss")
def main() -> None:
    """Sparse functional connectomes for whole cohorts."""
