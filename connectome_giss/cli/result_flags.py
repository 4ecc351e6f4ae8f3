"""The options that compare, report, export and reference share."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from connectome_giss.results import Store
    from connectome_giss.results.comparison import Comparison

Command = Callable[..., None]
CHOOSING = ("scans", "where", "exclude", "exclude_flagged")


def _together(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def _none_if_empty(ctx: click.Context, option: click.Parameter, given: tuple[str, ...]) -> Any:
    return given or None


def _all_of(ctx: click.Context, option: click.Parameter, given: tuple[str, ...]) -> str | None:
    """A second --where adds to the first, where click would silently drop the first."""
    return " and ".join(f"({each})" if given[1:] else each for each in given) if given else None


store_argument = click.argument("store", type=click.Path(path_type=Path))
overwrite_option = click.option("--overwrite", is_flag=True, help="Replace an earlier output.")
choosing_options = _together(
    click.option(
        "--scans",
        multiple=True,
        callback=_none_if_empty,
        metavar="NAME",
        help="Use only this scan, subject or quoted pattern. May be repeated.",
    ),
    click.option(
        "--where",
        multiple=True,
        callback=_all_of,
        metavar="CONDITION",
        help="Use only scans that meet it, as in \"mean_fd < 0.3 and site != 'OHSU'\".",
    ),
    click.option(
        "--exclude",
        multiple=True,
        metavar="NAME",
        help="Leave out this scan, subject or quoted pattern. May be repeated.",
    ),
    click.option("--exclude-flagged", is_flag=True, help="Leave out what the report flags."),
)
measure_options = _together(
    click.option(
        "--measure",
        type=click.Choice(["partial_correlation", "correlation", "tangent"]),
        default="partial_correlation",
        show_default=True,
    ),
    click.option(
        "--reference",
        metavar="FILE",
        help="Take the tangent at this reference.  [default: the mean of the people chosen]",
    ),
)
comparison_options = _together(
    click.option(
        "--covariates",
        multiple=True,
        metavar="COLUMN,...",
        help="Columns to adjust for. May be repeated.",
    ),
    click.option(
        "--groups",
        nargs=2,
        metavar="FIRST SECOND",
        help="The values of --by to compare, as first minus second. Commas pool values.",
    ),
    click.option("--score", is_flag=True, help="Take --by as a quantity, even with few values."),
    click.option(
        "--within/--between",
        default=None,
        help="Compare people with themselves, or with each other.  [default: within, if --by "
        "varies within people]",
    ),
    click.option(
        "--blocks",
        metavar="COLUMN",
        help="Adjust for it, and shuffle only within it; or none.  [default: a site covariate]",
    ),
    measure_options,
    click.option(
        "--level",
        type=click.Choice(["edges", "components", "networks", "graph"]),
        default="edges",
        show_default=True,
    ),
    click.option(
        "--threshold", type=float, help="The t that puts an edge in a component.  [default: 3]"
    ),
    click.option("--permutations", type=click.IntRange(1), default=5000, show_default=True),
    click.option("--seed", type=click.IntRange(0), default=0, show_default=True),
)


def run_comparison(
    store: Store, by: str, covariates: tuple[str, ...], **options: Any
) -> Comparison:
    # A column's own name may hold a comma.
    lists = ([given] if given in store.phenotypes else given.split(",") for given in covariates)
    return store.compare(by, [name.strip() for names in lists for name in names], **options)
