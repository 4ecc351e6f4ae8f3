"""connectome-giss demo"""

import shlex
import time
from pathlib import Path

import click

from connectome_giss.cli.progress import say, show_summary, showing_progress


@click.command()
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    default="giss-demo",
    show_default=True,
    help="The folder for the simulated scans, the store and the report.",
)
def demo(out: Path) -> None:
    """Simulate a small cohort with known graphs, and run it."""
    began = time.monotonic()
    from connectome_giss.results.demo import FRAMES, PEOPLE, Demo

    simulated = Demo(out)
    say(f"Simulating {PEOPLE} people with {FRAMES} band-passed frames each, in {simulated.scans}")
    with showing_progress() as progress:
        summary = simulated.run(progress)
    show_summary(summary, time.monotonic() - began)
    for name, graph in simulated.recovery().items():
        say(
            f"{name}: {graph.edges:.0f} edges a scan, of which {graph.false:.0%} are false. "
            f"It has {graph.found:.0%} of the true ones."
        )
    say(f"{simulated.figure()} shows both beside the truth.")
    say(f"Open {simulated.report()} in a browser. Then try:")
    scans, store, other = (
        shlex.quote(str(path)) for path in (simulated.scans, simulated.store, out / "fdr.zarr")
    )
    say(f"  connectome-giss status {store} --scans")
    say(f"  connectome-giss compare {store} --by group")
    say(f"  connectome-giss run {scans} --fdr 0.05 --out {other}")
    say("  connectome-giss run YOUR_FOLDER --out cohort.zarr")
