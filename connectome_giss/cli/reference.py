"""connectome-giss reference"""

from pathlib import Path
from typing import Any

import click

from connectome_giss.cli.result_flags import choosing_options, overwrite_option, store_argument


@click.command()
@store_argument
@click.option("--out", required=True, type=click.Path(path_type=Path), help="The file, a .npz.")
@click.option(
    "--density",
    type=float,
    help="The share of pairs that are edges.  [default: chosen on people left out, up to 0.25]",
)
@choosing_options
@overwrite_option
def reference(
    store: Path, out: Path, density: float | None, overwrite: bool, **choice: Any
) -> None:
    """Make a cohort's mean and graph, for `run --reference` and the tangent."""
    from connectome_giss.results import open_store
    from connectome_giss.results.destination import check_file, new_file
    from connectome_giss.results.referencing import reference_of
    from connectome_giss.results.selection import choose

    opened = open_store(store)
    check_file(out, overwrite)
    selection = choose(opened, **choice)
    made = reference_of(opened, selection.scans, density)
    with new_file(out, overwrite) as draft:
        made.save(draft)
    for line in selection.omissions():
        click.echo(line)
    click.echo(
        f"Wrote {out}: {made.n_people:,} people, {len(made.regions):,} regions, and "
        f"{made.edges.sum() // 2:,} edges ({made.density:.1%}). It weighs as much as a scan with "
        f"{made.prior_frames:g} effective frames."
    )
