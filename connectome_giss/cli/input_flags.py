"""The flags of `run` that say how to find, read and clean scans."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

Command = TypeVar("Command", bound=Callable[..., Any])


def _many(flag: str, metavar: str, text: str) -> Callable[[Command], Command]:
    return click.option(flag, metavar=metavar, multiple=True, help=f"{text} Repeatable.")


def _one(flag: str, metavar: str, text: str, kind: type = str) -> Callable[[Command], Command]:
    return click.option(flag, metavar=metavar, type=kind, help=text)


def _choice(flag: str, choices: str, text: str) -> Callable[[Command], Command]:
    return click.option(flag, type=click.Choice(["auto", *choices.split()]), help=text)


def _switch(flag: str, text: str) -> Callable[[Command], Command]:
    return click.option(flag, is_flag=True, help=text)


def input_flags(command: Command) -> Command:
    """Add one option for each field of `InputOptions`, under the field's name."""
    flags: list[Callable[[Command], Command]] = [
        _many("--participant-label", "ID", "Take only these subjects, separated by commas."),
        _many("--filter", "ENTITY=VALUE", "Take only matching files, as in task=rest."),
        _switch("--join-runs", "One result a subject and task, from its runs joined."),
        _switch("--per-session", "With --join-runs, keep sessions apart too."),
        _switch("--join-tasks", "With --join-runs, join the runs of different tasks too."),
        _one("--n-subjects", "N", "Subjects to take of adhd200 or abide.  [default: all]", int),
        _one("--data-dir", "FOLDER", "nilearn's cache of named data sets and atlases."),
        _choice("--orientation", "time-by-regions regions-by-time", "Rows by columns of a table."),
        _choice("--header", "labels ignore none", "What the first row of a table is."),
        _choice("--decimal", "point comma", "The decimal mark of a table."),
        _one("--encoding", "NAME", "The code page of text that is not Unicode."),
        _one("--variable", "NAME", "The array or sheet to read, where a file has several."),
        _one("--scan-axis", "1|2|3", "The axis that counts scans, in a file of many.", int),
        _one("--frames-per-scan", "N", "Split an array of scans that lie end to end.", int),
        _switch("--covariances", "The inputs are covariance or correlation matrices."),
        _one("--n-samples", "N", "The time points behind each of the --covariances.", int),
        _one("--atlas", "FILE|NAME", "The regions of images: a file, or a name such as msdl."),
        _one(
            "--min-coverage",
            "SHARE",
            "A region with less signal is missing.  [default: 0.5]",
            float,
        ),
        _switch("--ignore-space", "Use the atlas on images that are named for another space."),
        _switch("--ignore-extra-regions", "Leave out a scan's regions that the cohort lacks."),
        _one(
            "--confounds",
            "STRATEGY|PATTERN",
            "simple, scrubbing, compcor, ica_aroma, none, or files such as '{subject}_motion.txt'."
            "  [default: those beside an image]",
        ),
        _many("--confound-columns", "NAMES", "Regress out only these, as in 'csf,trans_*'."),
        _switch("--global-signal", "Regress out the confounds file's global signal too."),
        _switch("--detrend", "Remove each region's linear trend."),
        _one("--high-pass", "HZ", "Remove slower fluctuations.", float),
        _one("--low-pass", "HZ", "Remove faster fluctuations.", float),
        _one("--tr", "SECONDS", "The repetition time.  [default: from sidecar or header]", float),
        _one("--drop-first", "N", "Drop the first frames of each run.", int),
        _one(
            "--censor",
            "none|PATTERN",
            "Files in which 1 marks a frame to censor.  [default: an outliers file beside a scan]",
        ),
        _switch("--keep-mask", "In the censor files, 1 marks a frame to keep, as AFNI's do."),
        _one("--fd-threshold", "MM", "Censor frames with more framewise displacement.", float),
        _one("--min-frames", "N", "Fail a scan with fewer frames left.  [default: 10]", int),
        _many("--labels", "FILE", "Region names, networks or coordinates."),
        _many("--phenotypes", "FILE", "A table of people, in place of participants.tsv."),
        _one("--phenotype-id", "COLUMN", "The column of subject ids in that table."),
    ]
    for flag in reversed(flags):
        command = flag(command)
    return command
