"""The atlas and the cleaning in words, from each scan's own record."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

import pandas as pd

from connectome_giss.results.text import setting_text, spread_of
from connectome_giss.wording import counted

# Each column with what it is called, and its format. The count of frames stands elsewhere.
FIGURES = {
    "tr": ("repetition time in seconds", ".3g"),
    "mean_fd": ("mean framewise displacement in mm", ".2f"),
    "n_censored": ("frames censored", ".0f"),
    "n_regressors": ("regressors", ".0f"),
    "degrees_of_freedom": ("degrees of freedom left", ".0f"),
    "least_coverage": ("least coverage of a region kept", ".0%"),
}


def describe_cleaning(scans: pd.DataFrame, options: Mapping[str, Any]) -> list[str]:
    recorded = scans[scans["release"] != ""]
    sentences = _steps(recorded, len(scans)) + _figures(recorded) if len(recorded) else []
    if older := len(scans) - len(recorded):
        given = ", ".join(f"{name} = {setting_text(value)}" for name, value in options.items())
        sentences.append(
            f"Of {counted(older, 'scan')} from release 1.0.0 the cleaning was not recorded, until "
            f"they are run with --redo; inputs were read with {given or 'the defaults'}."
        )
    return sentences


def _steps(scans: pd.DataFrame, n_all: int) -> list[str]:
    steps = Counter(step for text in scans["cleaning"] for step in text.split("; ") if step)
    by_count = defaultdict(list)
    for step, count in steps.items():
        by_count[count].append(step)
    sentences = [
        f"In {'every scan' if count == n_all else counted(count, 'scan')}, it {'; '.join(each)}."
        for count, each in sorted(by_count.items(), reverse=True)
    ]
    return sentences or ["It used the series as they were given, with no further cleaning."]


def _figures(scans: pd.DataFrame) -> list[str]:
    known = [
        f"{name}, {spread_of(scans[column].dropna(), form)}"
        for column, (name, form) in FIGURES.items()
        if (scans[column] > 0).any()
    ]
    return [f"Per scan: {'; '.join(known)}."]
