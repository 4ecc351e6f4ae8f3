"""The convergence figure: GISS's error on Case 2 at p = 400, against sqrt(log p / n)."""

import numpy as np
from matplotlib.figure import Figure

from connectome_giss.arrays import Floats
from connectome_giss.solvers.paper import giss_path
from pages import Section

from .measuring import NORM_NAMES, case2_sample, noise_level, norms, thresholded

P = 400
SIZES = (7000, 8000, 9000, 10000)
RULES = ("lam = 0.05", "lam = 0.7 sqrt(log p / n)")
# The paper's three panels, as positions in NORM_NAMES.
PANELS = (3, 2, 0)


def run(quick: bool) -> Section:
    count = 2 if quick else 20
    errors = np.array([_errors(replication) for replication in range(count)])
    mean, spread = errors.mean(axis=0), errors.std(axis=0, ddof=1) / np.sqrt(count)
    levels = [noise_level(P, n) for n in SIZES]

    figure = Figure(figsize=(10, 3.5), layout="constrained")
    for axes, norm in zip(figure.subplots(1, len(PANELS)), PANELS, strict=True):
        for rule, label in enumerate(RULES):
            line = levels, mean[:, rule, norm], spread[:, rule, norm]
            axes.errorbar(*line, marker="os"[rule], capsize=3, label=label)
        axes.set(title=NORM_NAMES[norm], xlabel="sqrt(log p / n)", ylabel="Error")
        axes.set_ylim(0, 1.15 * mean[:, :, norm].max())
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)

    return Section(f"Means of {count} runs, with their standard errors.", figure)


def _errors(replication: int) -> list[list[Floats]]:
    """By sample size, rule and norm. Each size takes the first frames of one long sample."""
    truth, series = case2_sample(P, max(SIZES), replication)
    paths = (giss_path(np.cov(series[:n].T), [0.05, 0.7 * noise_level(P, n)]) for n in SIZES)
    return [[norms(thresholded(fit.precision, 0.05) - truth) for fit in path] for path in paths]
