"""How well rest connections agree with the same person's tractography."""

import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.io import loadmat
from sklearn.covariance import GraphicalLassoCV, LedoitWolf

from benchmarks.borrowing import reference_from
from benchmarks.common import weights_of
from benchmarks.planted import standardised
from connectome_giss import GISS
from connectome_giss.arrays import Floats
from pages import Section, table


def run(data: Path, quick: bool) -> Section:
    folders = sorted(x.parent for x in data.glob("hcp_structure/*/DTI_CM.mat"))[
        : 4 if quick else None
    ]
    rest = [standardised(_matrix(next(folder.glob("TC_*.mat"))).T) for folder in folders]
    tracts = [_matrix(folder / "DTI_CM.mat") for folder in folders]
    fits: dict[str, Callable[[int], Floats]] = {
        "Correlation": lambda k: np.corrcoef(rest[k].T),
        "Ledoit-Wolf": lambda k: weights_of(LedoitWolf().fit(rest[k]).precision_),
        "`GraphicalLassoCV`": lambda k: weights_of(GraphicalLassoCV().fit(rest[k]).precision_),
        "Default": lambda k: weights_of(GISS().fit(rest[k]).precision_),
        "`--reference`, of the other people": lambda k: weights_of(
            GISS(reference=reference_from(rest[:k] + rest[k + 1 :])).fit(rest[k]).precision_
        ),
    }
    upper, rows = np.triu_indices(len(tracts[0]), 1), []
    with warnings.catch_warnings(action="ignore"):
        for name, fit in fits.items():
            r = [np.corrcoef(fit(k)[upper], (x + x.T)[upper])[0, 1] for k, x in enumerate(tracts)]
            rows.append([name, f"{np.mean(r):.2f}", f"{min(r):.2f} to {max(r):.2f}"])
    return Section(table([f"{len(rest)} HCP people", "Mean r", "Range"], rows))


def _matrix(file: Path) -> Floats:
    (values,) = (x for name, x in loadmat(file).items() if not name.startswith("__"))
    return np.asarray(values, float)
