"""Repeat every experiment of Lv and Zhang's paper on one thread, beside the printed numbers.

python scripts/paper.py --quick     small sizes, in under a minute
python scripts/paper.py --write     the paper's sizes; rewrites docs/evidence/paper.md
"""

import time
from functools import partial
from pathlib import Path

import click
from threadpoolctl import threadpool_limits

from pages import provenance, publish
from paper_experiments import case1, case2, case3, convergence
from paper_experiments.measuring import warm_up

ROOT = Path(__file__).resolve().parents[1]
CASES = ("case1", "case2", "case2-wide", "convergence", "case3")


@click.command(help=__doc__.split("\n")[0])
@click.option("--quick", is_flag=True, help="Small sizes and few replications.")
@click.option("--write", is_flag=True, help="Rewrite the page's tables and figures.")
@click.option("--only", type=click.Choice(CASES), multiple=True, help="Run this case; repeatable.")
@click.option(
    "--data",
    type=click.Path(file_okay=False, path_type=Path),
    default=ROOT.parent / "shared" / "data",
    help="The folder that holds adhd200_aal/ and kki/.  [default: ../shared/data]",
)
def main(quick: bool, write: bool, only: tuple[str, ...], data: Path) -> None:
    runs = (case1.run, case2.run, case2.run_wide, convergence.run, partial(case3.run, data))
    with threadpool_limits(1):
        warm_up()
        for name, run in zip(CASES, runs, strict=True):
            if only and name not in only:
                continue
            if name == "case3" and not case3.find_scans(data):
                click.echo(f"Passing over case3: no scans in {data}. Give them with --data.")
                continue
            start = time.perf_counter()
            section = run(quick)
            command = f"python scripts/paper.py{' --quick' if quick else ''} --only {name}"
            text = f"{section.text}\n\n{provenance(command, time.perf_counter() - start)}"
            click.echo(f"## {name}\n\n{text}\n")
            if write:
                publish(ROOT / "docs" / "evidence" / "paper.md", name, text, section.figure)


if __name__ == "__main__":
    main()
