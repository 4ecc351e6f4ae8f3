"""What a run has to say of the scans that it computed."""

from collections.abc import Mapping, Sequence

import numpy as np

from connectome_giss import remarks
from connectome_giss.pipeline.plan import Plan
from connectome_giss.store import Table
from connectome_giss.wording import counted, list_some, tally

# A note with one of these is worth a look, so the first is shown whole.
_NOTABLE = (
    remarks.COLUMNS_PASSED_OVER,
    remarks.COPIES,
    remarks.TASKS_JOINED,
    remarks.RUN_LEFT_OUT,
)


def run_notes(
    passed_over: Mapping[str, int], plan: Plan, table: Table, rows: Sequence[int]
) -> list[str]:
    lines = [f"Passed over {counts}."] if (counts := tally(passed_over)) else []
    notes = table["notes"][rows]
    conditions = {
        "regions are missing, and NaN in the matrices": table["n_missing"][rows],
        "columns stopped short of lam, and want a larger --ridge": table["unmet_columns"][rows],
        "the graph has no edges, which --density would give it": table["density"][rows] == 0,
        "the choice is at the end of its grid": [remarks.END_OF_GRID in each for each in notes],
    }
    for remark, applies in conditions.items():
        if count := int(np.count_nonzero(applies)):
            lines.append(f"In {counted(count, 'scan')}, {remark}. `status --scans` says which.")
    for phrase in _NOTABLE:
        if noted := [row for row in rows if phrase in table["notes"][row]]:
            note = next(each for each in table["notes"][noted[0]].split("; ") if phrase in each)
            others = f", and {len(noted) - 1:,} more likewise" if noted[1:] else ""
            lines.append(f"In {table['scan'][noted[0]]}{others}: {note}.")
    if plan.dropped:
        lines.append(f"Removed {counted(len(plan.dropped), 'row')} of what is not one scan.")
    if plan.outdated:
        names = list_some(sorted(table["scan"][list(plan.outdated)]), 3)
        lines.append(
            f"Corrections since release 1.0.0 change {counted(len(plan.outdated), 'stored scan')} "
            f"({names}). The old results are kept until you add --redo."
        )
    return lines
