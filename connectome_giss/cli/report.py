"""connectome-giss report"""

from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from connectome_giss.cli.result_flags import (
    CHOOSING,
    choosing_options,
    comparison_options,
    overwrite_option,
    run_comparison,
    store_argument,
)


@click.command()
@store_argument
@click.option("--out", required=True, type=click.Path(path_type=Path), help="The .html file.")
@click.option("--by", metavar="COLUMN", help="Include a comparison by this group or score.")
@comparison_options
@choosing_options
@overwrite_option
def report(store: Path, out: Path, by: str | None, overwrite: bool, **options: Any) -> None:
    """Write one HTML page on a run's soundness and findings."""
    from connectome_giss.results import open_store
    from connectome_giss.results.report import check_destination

    choice = {name: options.pop(name) for name in CHOOSING}
    source_of = click.get_current_context().get_parameter_source
    given = [name for name in options if source_of(name) is not ParameterSource.DEFAULT]
    if given and by is None:
        raise click.UsageError(f"--{given[0]} belongs to a comparison, so it needs --by COLUMN.")
    opened = open_store(store)
    check_destination(out, overwrite)
    comparison = None if by is None else run_comparison(opened, by, **options, **choice)
    click.echo(f"Wrote {opened.report(out, comparison, overwrite=overwrite, **choice)}")
