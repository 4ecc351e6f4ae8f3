"""The flags that set the fit. Unset, each is None, so that a preset can fill it in."""

from collections.abc import Callable
from typing import Any

import click


class NumberOrWord(click.ParamType):
    name = "number or word"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return float(value)
        except ValueError:
            return value


_FLAGS = [
    click.option(
        "--preset",
        type=click.Choice(["paper"]),
        help="The published estimator: not whitened, not refitted, and with the paper's ridge.",
    ),
    click.option(
        "--lam",
        type=NumberOrWord(),
        metavar="X|auto|cv|ebic|stars",
        help="The stopping level; smaller is denser.  [default: auto]",
    ),
    click.option(
        "--density", type=float, help="The share of pairs to join, such as 0.1, in place of --lam."
    ),
    click.option(
        "--fdr",
        type=float,
        metavar="Q",
        help="Keep only the edges that hold at this false discovery rate, such as 0.05.",
    ),
    click.option(
        "--reference", metavar="FILE", help="Fit on a cohort's graph, from the command `reference`."
    ),
    click.option("--rho", type=float, help="Above 1, admit several regions a step.  [default: 1]"),
    click.option(
        "--ridge",
        type=NumberOrWord(),
        metavar="X|auto|paper|cv",
        help="Added to the covariance's diagonal.  [default: auto]",
    ),
    click.option("--threshold", type=float, help="Drop edges with a smaller precision entry."),
    click.option(
        "--whiten/--no-whiten", default=None, help="The whitened flow (default), or the paper's."
    ),
    click.option(
        "--refit/--no-refit", default=None, help="Make the values positive definite (default)."
    ),
    click.option(
        "--shrinkage",
        type=float,
        help="How firmly the refit holds back weak edges; 0 is maximum likelihood.  [default: 1]",
    ),
    click.option(
        "--standardize/--no-standardize",
        default=None,
        help="Scale each region to unit variance (default).",
    ),
    click.option(
        "--method",
        type=click.Choice(["giss", "htp", "admm", "admm-clime", "clime", "aiss"]),
        help="GISS (default), or one of the paper's baselines.",
    ),
    click.option("--random-state", type=int, help="The seed of --lam stars.  [default: 0]"),
]


def estimator_flags(command: Callable[..., None]) -> Callable[..., None]:
    for flag in reversed(_FLAGS):
        command = flag(command)
    return command
