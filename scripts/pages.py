"""Markdown tables, and their places in the pages under docs/."""

import math
import os
import platform
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

ABSENT = "-"


class Section(NamedTuple):
    """What an experiment produces."""

    text: str
    figure: Figure | None = None


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    head, *body = (f"| {' | '.join(map(str, line))} |" for line in [header, *rows])
    return "\n".join([head, "|---" * len(header) + "|", *body])


def three_figures(number: float) -> str:
    """Three significant figures, with no exponent for a large number."""
    if math.isnan(number):
        return ABSENT
    return f"{number:.0f}" if number >= 100 else f"{number:.3g}"


def provenance(command: str, seconds: float) -> str:
    """The command and the hardware behind a section."""
    return f"`{command}`: {seconds:.0f} s on {os.cpu_count()} cores of {_processor()}."


def publish(page: Path, name: str, text: str, figure: Figure | None = None) -> None:
    """Replace what lies between the markers of `name`, and save its figure beside the page."""
    begin, end = f"<!-- begin {name} -->", f"<!-- end {name} -->"
    before, opened, rest = page.read_text(encoding="utf-8").partition(begin)
    _, closed, after = rest.partition(end)
    if not (opened and closed):
        raise ValueError(f"{page} has no place for {name}. Add the lines {begin} and {end}.")
    if figure is not None:
        (page.parent / "figures").mkdir(exist_ok=True)
        figure.savefig(page.parent / "figures" / f"{page.stem}-{name}.png", dpi=110)
    page.write_text(f"{before}{begin}\n\n{text}\n\n{end}{after}", encoding="utf-8")


def _processor() -> str:
    listing = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.+)", listing.read_text()) if listing.exists() else None
    return model[1] if model else platform.processor() or platform.machine()
