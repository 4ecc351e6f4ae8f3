"""Whether rest connections predict each region's task activations from the other regions'."""

from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
from sklearn.covariance import LedoitWolf

from benchmarks.borrowing import reference_from
from benchmarks.common import log_likelihood, weights_of
from benchmarks.peers import is_installed
from benchmarks.planted import standardised
from connectome_giss import GISS
from connectome_giss.arrays import Floats
from pages import Section, table

PENALTIES = (0.01, 0.02, 0.04, 0.08)


def run(data: Path, quick: bool) -> Section:
    folder, part = data / "hcp_activity_flow", slice(60 if quick else None)
    files = sorted(folder.glob("rest/*.npy"))[: 5 if quick else None]
    rest = [standardised(np.load(file)[:, part].astype(float)) for file in files]
    activations = [np.load(folder / "activations" / file.name)[part] for file in files]
    everyone = reference_from(rest)
    fits: dict[str, Callable[[int], Floats]] = {
        "Correlation": lambda k: np.corrcoef(rest[k].T) - np.eye(rest[k].shape[1]),
        "Ledoit-Wolf": lambda k: weights_of(LedoitWolf().fit(rest[k]).precision_),
        "Graphical lasso, cross-validated": lambda k: weights_of(_graphical_lasso(rest[k])),
        "Default": lambda k: weights_of(GISS().fit(rest[k]).precision_),
        "`--fdr 0.05`": lambda k: weights_of(GISS(fdr=0.05).fit(rest[k]).precision_),
        "`--reference`, of the other people": lambda k: weights_of(
            GISS(reference=reference_from(rest[:k] + rest[k + 1 :])).fit(rest[k]).precision_
        ),
        "`--reference`, of everyone": lambda k: weights_of(
            GISS(reference=everyone).fit(rest[k]).precision_
        ),
    }
    if not is_installed("GGLasso"):
        del fits["Graphical lasso, cross-validated"]
    rows = []
    for name, fit in fits.items():
        r, explained = np.transpose([_scores(fit(k), own) for k, own in enumerate(activations)])
        rows.append([name, f"{np.tanh(np.arctanh(r).mean()):.3f}", f"{explained.mean():.3f}"])
    chosen = (
        f"The reference of everyone chose a density of {everyone.density:.0%}, a weight of "
        f"{everyone.prior_frames:g} frames, and a shrinkage of {everyone.shrinkage:g}."
    )
    return Section(f"{table([f'{len(rest)} HCP people', 'r', 'R²'], rows)}\n\n{chosen}")


def _scores(weights: Floats, activations: Floats) -> tuple[float, float]:
    predicted = weights @ activations
    r = np.corrcoef(predicted.ravel(), activations.ravel())[0, 1]
    return r, 1 - np.mean((predicted - activations) ** 2) / activations.var()


def _graphical_lasso(series: Floats) -> Floats:
    """With the penalty at which the first four fifths of the frames best predict the rest."""
    from gglasso.solver.single_admm_solver import block_SGL

    def fit(frames: Floats, penalty: float) -> Floats:
        with redirect_stdout(None):
            return block_SGL(np.corrcoef(frames.T), penalty, np.eye(frames.shape[1]))["Theta"]

    trained, tested = np.split(series, [len(series) * 4 // 5])
    held_out = np.corrcoef(tested.T)
    return fit(series, max(PENALTIES, key=lambda x: log_likelihood(fit(trained, x), held_out)))
