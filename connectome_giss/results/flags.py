"""Which scans deserve a second look, and what could bias the whole cohort."""

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.neighbors import NearestNeighbors

from connectome_giss.arrays import Floats
from connectome_giss.results.cohort import Cohort
from connectome_giss.results.columns import is_site
from connectome_giss.wording import counted

SMALLEST_COHORT = 8  # Fewer scans say too little about what is usual.
OUTLIER_Z = 3.5
# In a very even cohort, a harmless difference can be many standard deviations.
OUTLIER_SHARE = 0.2
MANY_MISSING = 0.05
# Copies lie within this share of the usual distance from a scan to the cohort's centre.
COPY_DISTANCE = 0.15
FEWEST_PAIRS_FOR_NEAR_COPIES = 45
BIAS_P = 0.05
BIAS_STRENGTH = 0.3
BIAS_SPREAD = 0.05


def flag_scans(scans: pd.DataFrame, cohort: Cohort) -> list[list[str]]:
    """The reasons to look at each scan, mostly none."""
    n_regions = len(cohort.degree)
    density, frames = scans["density"].to_numpy(), scans["n_timepoints"].to_numpy()
    missing, unmet = scans["n_missing"].to_numpy(), scans["unmet_columns"].to_numpy()
    unlike, usual_likeness = _deviation(cohort.likeness)
    dense, usual_density = _deviation(density)
    usual_frames = np.median(frames)
    twins = _twins(scans, cohort)
    flags = []
    for k in range(len(scans)):
        checks = {
            f"Duplicate of {twins.get(k)}": k in twins,
            f"Unlike the cohort (median likeness {usual_likeness:.2f})": unlike[k] < -OUTLIER_Z,
            "No edges": density[k] == 0,
            f"Unusually dense (median {usual_density:.1%})": dense[k] > OUTLIER_Z,
            f"Unusually sparse (median {usual_density:.1%})": density[k] and dense[k] < -OUTLIER_Z,
            f"Short (median {usual_frames:.0f} frames)": frames[k] < usual_frames / 2,
            f"Lacks {missing[k]} of {n_regions} regions": missing[k] > MANY_MISSING * n_regions,
            f"{counted(unmet[k], 'column')} did not reach lam": unmet[k] > 0,
        }
        flags.append([reason for reason, applies in checks.items() if applies])
    return flags


def density_biases(scans: pd.DataFrame, phenotypes: pd.DataFrame) -> list[str]:
    """A sentence for each of scan length and site that the graphs' density follows."""
    density, frames = scans["density"], scans["n_timepoints"]
    if len(scans) < SMALLEST_COHORT or np.ptp(density) <= BIAS_SPREAD * density.median():
        return []
    found = []
    if frames.nunique() > 1:
        rho, p = stats.spearmanr(frames, density)
        if p < BIAS_P and abs(rho) > BIAS_STRENGTH:
            found.append(f"Density tracks scan length (Spearman correlation {rho:.2f}, {_p(p)}).")
    for name in filter(is_site, phenotypes.columns):
        site = phenotypes.loc[scans.index, name].dropna().astype(str)
        sites = [group.to_numpy() for _, group in density.groupby(site)]
        if not 1 < len(sites) < len(site) or density[site.index].nunique() == 1:
            continue
        h, p = stats.kruskal(*sites)
        if p < BIAS_P and h / (len(site) - 1) > BIAS_STRENGTH**2:
            medians = [np.median(values) for values in sites]
            found.append(
                f"Density differs by site (column {name}: medians from {min(medians):.1%} to "
                f"{max(medians):.1%}, Kruskal-Wallis {_p(p)})."
            )
    return found


def _p(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.3f}"


def _deviation(values: Floats) -> tuple[Floats, float]:
    """Robust z-scores, and the median."""
    known = values[np.isfinite(values)]
    if len(known) < SMALLEST_COHORT:
        return np.zeros(len(values)), np.nan
    median = float(np.median(known))
    spread = stats.median_abs_deviation(known, scale="normal")
    return (values - median) / max(spread, OUTLIER_SHARE * abs(median) / OUTLIER_Z, 1e-12), median


def _twins(scans: pd.DataFrame, cohort: Cohort) -> dict[int, str]:
    """For each duplicate's position, another scan with the same input or nearly its result."""
    twins = {}
    # A series that was saved again in another format has a new hash, but the same graph.
    graphs = np.flatnonzero(cohort.sketches.any(axis=1))
    if len(graphs) > 1:
        sketches = cohort.sketches[graphs]
        usual = np.median(np.linalg.norm(sketches - np.median(sketches, axis=0), axis=1))
        reach = COPY_DISTANCE * usual * (len(cohort.mean) >= FEWEST_PAIRS_FOR_NEAR_COPIES)
        nearest = NearestNeighbors(n_neighbors=1).fit(sketches).kneighbors()[1][:, 0]
        close = np.linalg.norm(sketches - sketches[nearest], axis=1) <= reach + 1e-9
        twins = dict(zip(graphs[close], scans.index[graphs[nearest[close]]], strict=True))
    for content, same in scans.groupby("content_hash").indices.items():
        if content and len(same) > 1:
            twins |= {k: scans.index[same[1] if k == same[0] else same[0]] for k in same}
    return twins
