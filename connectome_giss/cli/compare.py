"""connectome-giss compare"""

import logging
from pathlib import Path
from typing import Any

import click

from connectome_giss.cli.result_flags import (
    choosing_options,
    comparison_options,
    overwrite_option,
    run_comparison,
    store_argument,
)

SHOWN_ROWS = 10
SHOWN_COLUMNS = (
    "name_i name_j network_i network_j measure name component sign n_edges n_regions strongest n "
    "effect cohens_d t F p p_fdr p_fwe"
)


@click.command()
@store_argument
@click.option("--by", required=True, metavar="COLUMN", help="Groups, a score, or session.")
@comparison_options
@choosing_options
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    help="Write every test's result to this .tsv, .csv or .parquet file.",
)
@overwrite_option
def compare(store: Path, out: Path | None, overwrite: bool, **options: Any) -> None:
    """Test what differs between groups or occasions, or follows a score."""
    from connectome_giss.results import api
    from connectome_giss.results.destination import check_file
    from connectome_giss.results.text import table_suffix

    opened = api.open_store(store)
    if out:  # Refuse before the permutations, not after.
        table_suffix(out)
        check_file(out, overwrite)
    log = logging.getLogger(api.__name__)
    log.disabled = True  # The summary has the warnings.
    try:
        comparison = run_comparison(opened, **options)
    finally:
        log.disabled = False
    if out:
        comparison.save(out, overwrite=overwrite)
    click.echo(f"{comparison.summary()}\n")
    shown = comparison.table.dropna(subset="p_fwe").head(SHOWN_ROWS).filter(SHOWN_COLUMNS.split())
    if len(shown):
        click.echo(shown.to_string(index=False, float_format="{:.3g}".format) + "\n")
    click.echo(f"Wrote {out}" if out else "Add --out FILE.tsv to save the whole table.")
