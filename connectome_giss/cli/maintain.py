"""connectome-giss verify, withdraw and drop"""

from pathlib import Path

import click

from connectome_giss.cli.progress import SOME_FAILED, say
from connectome_giss.wording import counted


@click.command()
@click.argument("path", metavar="STORE", type=click.Path(path_type=Path))
@click.pass_context
def verify(ctx: click.Context, path: Path) -> None:
    """Check a store's structure and checksums.

    Each damaged scan is named and marked, so that the next run recomputes it. Exits with 3 if
    anything is damaged.
    """
    from connectome_giss import store

    verdict = store.verify(path)
    for fault in verdict.faults:
        say(f"Fault: {fault}")
    for scan, reason in verdict.damaged.items():
        say(f"Damaged: {scan}: {reason}")
    say(f"Checked {counted(verdict.checked, 'scan')}: {len(verdict.damaged)} damaged.")
    if verdict.damaged:
        say("Run the cohort again to recompute them.")
    if not verdict.ok:
        ctx.exit(SOME_FAILED)


@click.command()
@click.argument("path", metavar="STORE", type=click.Path(path_type=Path))
@click.argument("subject")
@click.option("--undo", is_flag=True, help="Let later runs add the subject again.")
@click.option("--before-first-scan", is_flag=True, help="The store does not have them yet.")
def withdraw(path: Path, subject: str, undo: bool, before_first_scan: bool) -> None:
    """Erase a subject from a store, and keep them out of later runs."""
    from connectome_giss import store

    erased = store.withdraw(path, subject, undo, before_first_scan=before_first_scan)
    if undo:
        say(f"The next run will add subject {subject} again.")
    else:
        say(f"Erased {counted(len(erased), 'scan')}. Later runs pass over subject {subject}.")
        say("Input files, references, earlier exports and reports are not touched.")


@click.command()
@click.argument("path", metavar="STORE", type=click.Path(path_type=Path))
@click.argument("scan")
def drop(path: Path, scan: str) -> None:
    """Erase one scan from a store, such as one whose file was renamed."""
    from connectome_giss import store

    store.drop(path, scan)
    say(f"Erased {scan}. A later run adds it again if it is still among the inputs.")
