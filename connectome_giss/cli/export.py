"""connectome-giss export"""

from pathlib import Path
from typing import Any

import click

from connectome_giss.cli.result_flags import (
    choosing_options,
    measure_options,
    overwrite_option,
    store_argument,
)


@click.command()
@store_argument
@click.option(
    "--format",
    required=True,
    type=click.Choice(["bids", "edges", "graphml", "mat", "cohort", "graph-measures"]),
    help="A BIDS derivatives folder, one long table, GraphML files, MAT-files, the mean and "
    "consensus graph, or tables of graph measures.",
)
@click.option(
    "--out",
    required=True,
    type=click.Path(path_type=Path),
    help="A folder. For edges, a .tsv, .csv or .parquet file. For mat, also one .mat file.",
)
@measure_options
@choosing_options
@overwrite_option
def export(store: Path, out: Path, **options: Any) -> None:
    """Write the finished scans in a format that other tools read."""
    from connectome_giss.results import open_store

    opened = open_store(store)
    written = opened.export(out, **options)
    click.echo(f"Exported {len(written):,} of {len(opened.scans):,} scans to {out}")
