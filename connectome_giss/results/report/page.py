"""Gathering what the report shows, and filling its template."""

from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from connectome_giss.arrays import Bools, Floats
from connectome_giss.errors import RefusedError
from connectome_giss.results.comparison import ALPHA, Comparison
from connectome_giss.results.destination import check_file, new_file
from connectome_giss.results.report import figures
from connectome_giss.results.report.cohort import Cohort, summarise
from connectome_giss.results.report.methods import describe_methods
from connectome_giss.results.report.quality import density_biases, flag_scans
from connectome_giss.results.selection import people_of, region_pairs, square
from connectome_giss.results.text import setting_text
from connectome_giss.store import StoreReader
from connectome_giss.store.layout import CONFIDENT
from connectome_giss.store.overview import typical_edges
from connectome_giss.wording import counted

SIGNATURE = '<meta name="generator" content="connectome_giss report">'
CONSENSUS = 0.5
OFTEN_HOLDS = 0.25  # One scan finds only some of its true edges, so half would be too strict.
# Each with its heading, and how report.js writes it. A column with no value is left out.
SCAN_COLUMNS = {
    "n_timepoints": ("Frames", "whole"),
    "n_missing": ("Missing regions", "whole"),
    "lam": ("lam", "digits"),
    "density": ("Density", "percent"),
    "max_residual": ("Residual", "digits"),
    "likeness": ("Likeness", "hundredths"),
    "n_confident_edges": ("Edges that hold", "whole"),
    "degrees_of_freedom": ("Degrees of freedom", "whole"),
    "n_censored": ("Censored", "whole"),
    "mean_fd": ("Mean FD, mm", "hundredths"),
    "least_coverage": ("Least coverage", "percent"),
    "tr": ("TR, s", "digits"),
}
MOST_BRAIN_EDGES = 300
TOP_ROWS = 12
MOST_COMPARISON_ROWS = 200
LATEST_RUNS = 20
# Shared among the scans' errors and notes, so that the page stays small however many there are.
TEXT_BUDGET = 2_000_000


def check_destination(out: Path, overwrite: bool) -> None:
    """Refuse a path that the report should not take. An earlier report may be replaced."""
    target = check_file(out, overwrite=True)
    if out.suffix.lower() not in (".html", ".htm"):
        raise RefusedError(f"A report's name must end in .html, got {str(out)!r}.")
    if target.exists():
        with target.open("rb") as file:
            check_file(out, overwrite or SIGNATURE.encode() in file.read(500))


def write_report(
    store: StoreReader, out: Path, comparison: Comparison | None, overwrite: bool
) -> Path:
    check_destination(out, overwrite)
    scans = store.scans.set_index("scan")
    done = scans[scans["status"] == "done"]
    content = _run_content(store, scans, done)
    with figures.report_style():
        if len(done):
            cohort = summarise(store, done.index)
            content |= _scan_content(store, done, cohort) | _cohort_content(store, cohort)
            content["methods"] = describe_methods(store, done, comparison)
        if comparison:
            content["comparison"] = _comparison_content(store, comparison)
    with new_file(out, overwrite=True) as draft:
        draft.write_text(_template().render(content), "utf-8", errors="replace")
    return out


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"counted": counted, "setting": setting_text}
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "ensure_ascii": False}
    return environment.get_template(
        "report.html", globals={"signature": SIGNATURE, "fdr": CONFIDENT}
    )


def _run_content(store: StoreReader, scans: pd.DataFrame, done: pd.DataFrame) -> dict[str, Any]:
    unfinished = scans[~scans["status"].isin(["done", "pending"])]
    runs = store.runs
    return {
        "name": store.path.name,
        "settings": store.settings,
        "software": store.software,
        "runs": runs[-LATEST_RUNS:],
        "n_runs": len(runs),
        "n_scans": len(scans),
        "n_done": len(done),
        "n_pending": len(scans) - len(done) - len(unfinished),
        "n_people": people_of(done).nunique(),
        "n_regions": len(store.regions),
        "failures": [
            (scan, status, _clipped(error, len(scans)))
            for scan, status, error in unfinished[["status", "error"]].itertuples()
        ],
        "comparison": None,
    }


def _scan_content(store: StoreReader, done: pd.DataFrame, cohort: Cohort) -> dict[str, Any]:
    flags = flag_scans(done, cohort)
    flagged = np.array([bool(reasons) for reasons in flags])
    lacking = ("Lacks " + done["missing_regions"] + ". ").where(done["n_missing"] > 0, "")
    figures_of = done.assign(likeness=cohort.likeness)
    shown = {name: each for name, each in SCAN_COLUMNS.items() if figures_of[name].notna().any()}
    columns = [
        done.index.tolist(),
        *(_rounded(figures_of[name].to_numpy()) for name in shown),
        ["; ".join(reasons) for reasons in flags],
        [_clipped(text.strip(), len(store.scans)) for text in lacking + done["notes"]],
    ]
    tested = done[done["n_confident_edges"].notna()]
    return {
        "scan_columns": list(shown.values()),
        "scan_rows": list(zip(*columns, strict=True)),
        "typical_edges": typical_edges(tested, len(store.regions)) if len(tested) else None,
        "n_without_q": len(done) - len(tested),
        "n_flagged": int(flagged.sum()),
        "median_density": done["density"].median(),
        "biases": density_biases(done, store.phenotypes),
        "scans_figure": figures.scans_figure(done, cohort.likeness, flagged),
    }


def _cohort_content(store: StoreReader, cohort: Cohort) -> dict[str, Any]:
    regions = store.regions
    pairs = region_pairs(store).assign(mean=cohort.mean, frequency=cohort.frequency)
    strongest = pairs[_strongest(cohort.mean, cohort.frequency > 0, TOP_ROWS)]
    consensus = cohort.frequency >= CONSENSUS
    # A noisy region has many edges in each scan, but different ones. A hub's edges recur.
    recurring = square(consensus.astype(float), len(regions)).sum(axis=0).astype(int)
    hubs = regions.assign(recurring=recurring, degree=cohort.degree)[cohort.degree > 0]
    drawn = _strongest(cohort.mean, consensus, MOST_BRAIN_EDGES)
    return _confident_content(store, cohort, pairs) | {
        "has_networks": bool((regions["network"] != "").any()),
        "mean_figure": figures.matrix_figure(
            cohort.mean, regions, "Mean partial correlation", signed=True
        ),
        "frequency_figure": figures.matrix_figure(
            cohort.frequency, regions, "Scans with the edge", signed=False
        ),
        "brain_figure": figures.brain_figure(cohort.mean, drawn, regions),
        "n_consensus": int(consensus.sum()),
        "n_drawn": int(drawn.sum()),
        "strongest": strongest.sort_values("mean", key=abs, ascending=False).to_dict("records"),
        "hubs": hubs.nlargest(TOP_ROWS, ["recurring", "degree"]).to_dict("records"),
    }


def _confident_content(store: StoreReader, cohort: Cohort, pairs: pd.DataFrame) -> dict[str, Any]:
    if np.isnan(cohort.holds).all():
        return {"confident": None}
    often = cohort.holds >= OFTEN_HOLDS
    label = f"Scans in which the pair holds at {CONFIDENT}"
    most = pairs.assign(holds=cohort.holds)[cohort.holds > 0].nlargest(TOP_ROWS, "holds")
    drawn = _strongest(cohort.holds, often, MOST_BRAIN_EDGES)
    return {
        "confident": {
            "n_often": int(often.sum()),
            "n_drawn": int(drawn.sum()),
            "matrix": figures.matrix_figure(cohort.holds, store.regions, label, signed=False),
            "brain": figures.brain_figure(cohort.mean, drawn, store.regions),
            "rows": most.to_dict("records"),
        }
    }


def _comparison_content(store: StoreReader, comparison: Comparison) -> dict[str, Any]:
    table = comparison.table
    if not table.sort_index()[["region_i", "region_j"]].equals(region_pairs(store).iloc[:, :2]):
        raise RefusedError(f"The comparison has other regions than {store.path}. Make it there.")
    found = (table[["p_fwe", "p_fdr"]] <= ALPHA).any(axis=1)
    n_rows = int(np.clip(found.sum(), TOP_ROWS, MOST_COMPARISON_ROWS))
    t = table["t"].sort_index().to_numpy()
    drawn = _strongest(t, found.sort_index().to_numpy(), MOST_BRAIN_EDGES)
    return {
        "summary": comparison.summary().splitlines(),
        "has_groups": comparison.design.groups is not None,
        "n_found": int(found.sum()),
        "rows": table.assign(found=found).dropna(subset="t").head(n_rows).to_dict("records"),
        "brain_figure": figures.brain_figure(t, drawn, store.regions) if drawn.any() else None,
    }


def _strongest(values: Floats, among: Bools, count: int) -> Bools:
    order = np.argsort(-np.where(among, np.abs(values), -1), kind="stable")
    return among & np.isin(np.arange(len(values)), order[:count])


def _rounded(values: Floats) -> list[float | None]:
    return [
        float(f"{value:.{4 if value < 1000 else 9}g}") if np.isfinite(value) else None
        for value in values
    ]


def _clipped(text: str, n_scans: int) -> str:
    """Cut the middle: a message starts with its file, and ends with the cause and the fix."""
    limit = max(TEXT_BUDGET // n_scans, 100)
    return text if len(text) <= limit else f"{text[: limit // 4]} … {text[-3 * limit // 4 :]}"
