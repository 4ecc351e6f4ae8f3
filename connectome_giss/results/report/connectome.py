"""What the report shows of the cohort's graphs."""

from typing import Any

import numpy as np
import pandas as pd

from connectome_giss.results.cohort import CONSENSUS, Cohort
from connectome_giss.results.regions import NetworkPairs, region_pairs, square
from connectome_giss.results.report import maps
from connectome_giss.store import StoreReader
from connectome_giss.store.layout import CONFIDENT

OFTEN_HOLDS = 0.25  # One scan finds only some of its true edges, so half would be too strict.
TOP_ROWS = 12
MEAN = "Mean partial correlation"


def connectome_content(store: StoreReader, cohort: Cohort) -> dict[str, Any]:
    regions = store.regions
    pairs = region_pairs(store).assign(mean=cohort.mean, frequency=cohort.frequency)
    strongest = pairs[maps.strongest(cohort.mean, cohort.frequency > 0, TOP_ROWS)]
    consensus = cohort.frequency >= CONSENSUS
    drawn = maps.strongest(cohort.mean, consensus)
    # A noisy region has many edges in each scan, but different ones, which cancel in the mean.
    strength = np.nansum(np.abs(square(cohort.mean, len(regions))), axis=0)
    hubs = regions.assign(strength=strength)[cohort.degree > 0]
    networks = NetworkPairs(store) if (regions["network"] != "").any() else None
    return {
        "confident": _confident(store, cohort, pairs),
        "has_networks": networks is not None,
        "mean_figure": maps.matrix_map(cohort.mean, regions, MEAN, signed=True),
        "frequency_figure": maps.matrix_map(
            cohort.frequency, regions, "Scans with the edge", signed=False, share=True
        ),
        "network_figure": networks
        and maps.network_map(networks.means(cohort.mean), networks, MEAN),
        "brain_figure": maps.brain_map(cohort.mean, drawn, regions, MEAN),
        "n_consensus": int(consensus.sum()),
        "n_drawn": int(drawn.sum()),
        "strongest": strongest.sort_values("mean", key=abs, ascending=False).to_dict("records"),
        "hubs": hubs.nlargest(TOP_ROWS, "strength").to_dict("records"),
        "usual_strength": hubs["strength"].mean(),
    }


def _confident(store: StoreReader, cohort: Cohort, pairs: pd.DataFrame) -> dict[str, Any] | None:
    if np.isnan(cohort.holds).all():
        return None
    often = cohort.holds >= OFTEN_HOLDS
    label = f"Scans in which the pair holds at {CONFIDENT}"
    most = pairs.assign(holds=cohort.holds)[cohort.holds > 0].nlargest(TOP_ROWS, "holds")
    drawn = maps.strongest(cohort.holds, often)
    return {
        "n_often": int(often.sum()),
        "n_drawn": int(drawn.sum()),
        "matrix": maps.matrix_map(cohort.holds, store.regions, label, signed=False, share=True),
        "brain": maps.brain_map(cohort.mean, drawn, store.regions, MEAN),
        "rows": most.to_dict("records"),
    }
