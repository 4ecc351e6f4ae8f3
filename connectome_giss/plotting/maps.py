"""Pictures of values by region, pair of regions or pair of networks."""

from typing import NamedTuple

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from connectome_giss.arrays import Bools, Floats
from connectome_giss.plotting import DPI, INK, short
from connectome_giss.study.regions import NetworkPairs, square

MOST_BRAIN_EDGES = 300
MATRIX_DPI = 200  # Enough for a pixel a region in a large atlas.
AXIS_POINTS = 400  # The length of a matrix's side.
SMALLEST_TEXT = 7  # In points. Labels that would be smaller are left out.
FEWEST_TO_CLIP = 200


class Scale(NamedTuple):
    """Values to colours. The bar ends in an arrow on each side on which values lie beyond it."""

    colours: ScalarMappable
    clipped: str

    @classmethod
    def of(cls, values: Floats, signed: bool, limit: float | None = None) -> "Scale":
        sizes = np.abs(values[np.abs(values) > 0])
        if limit is None:  # Short of the largest, so that a few strong edges do not pale the rest.
            share = 0.99 if sizes.size > FEWEST_TO_CLIP else 1
            limit = float(np.quantile(sizes, share)) if sizes.size else 1.0
        palette = mpl.colormaps["RdBu_r" if signed else "Blues"].with_extremes(bad="#c9ced6")
        below, above = (values < -limit).any(), (values > limit).any()
        clipped = "both" if below and above else "min" if below else "max" if above else "neither"
        colours = ScalarMappable(Normalize(-limit if signed else 0, limit), palette)
        return cls(colours, clipped)

    def draw(self, axes: Axes, matrix: Floats) -> None:
        coloured = self.colours.to_rgba(np.ma.masked_invalid(matrix))
        axes.imshow(coloured, aspect="auto", interpolation="nearest")
        axes.spines[:].set_visible(True)
        axes.tick_params(length=0, pad=2, labelcolor=INK)

    def bar(self, axes: Axes, label: str, location: str = "top", *, percent: bool = False) -> None:
        form = PercentFormatter(1) if percent else None
        axes.figure.colorbar(
            self.colours, axes, location=location, label=label, extend=self.clipped, format=form
        ).outline.set_visible(False)


def network_order(regions: pd.DataFrame) -> pd.DataFrame:
    """Regions grouped by network in order of first mention, with those in none last."""
    codes, _ = pd.factorize(regions["network"])
    return regions.iloc[np.lexsort((codes, regions["network"] == ""))]


def strongest(values: Floats, among: Bools, count: int = MOST_BRAIN_EDGES) -> Bools:
    order = np.argsort(-np.where(among, np.abs(values), -1), kind="stable")
    return among & np.isin(np.arange(len(values)), order[:count])


def matrix_map(
    values: Floats, regions: pd.DataFrame, label: str, *, signed: bool, share: bool = False
) -> Figure:
    """One value for each pair of regions."""
    ordered = network_order(regions)
    matrix = square(values, len(regions))[np.ix_(ordered.index, ordered.index)]
    figure, axes = _square_figure(
        matrix, Scale.of(values, signed, 1 if share else None), label, share
    )
    figure.set_dpi(MATRIX_DPI)
    _label_both_axes(axes, list(ordered["name"]))
    _mark_networks(axes, ordered["network"])
    return figure


def network_map(values: Floats, pairs: NetworkPairs, label: str, signed: bool = True) -> Figure:
    figure, axes = _square_figure(pairs.square(values), Scale.of(values, signed), label, False)
    _label_both_axes(axes, list(pairs.names))
    return figure


def regional_map(tests: pd.DataFrame, statistic: str, regions: pd.DataFrame) -> Figure:
    """The statistic of each graph measure in each region."""
    tests, ordered = tests[tests["region"] != ""], network_order(regions)
    names = tests["measure"].unique()
    by_region = tests.pivot_table(statistic, "region", "measure", dropna=False)
    matrix = by_region.reindex(index=ordered["label"], columns=names).to_numpy()
    figure, axes = _square_figure(matrix, Scale.of(matrix, statistic == "t"), statistic, False)
    _label_both_axes(axes, list(ordered["name"]))
    _mark_networks(axes, ordered["network"], both_ways=False)
    axes.set_xticks(range(len(names)), names, rotation=0, size=9)
    axes.set_xlabel("")
    return figure


def brain_map(values: Floats, shown: Bools, regions: pd.DataFrame, label: str) -> Figure | None:
    """The shown edges on a glass brain, or None without coordinates."""
    coordinates = regions[["x", "y", "z"]].to_numpy()
    placed = np.isfinite(coordinates).all(axis=1)
    if placed.sum() < 2:
        return None
    from nilearn.plotting import plot_connectome

    graph = square(np.where(shown, values, 0), len(regions))[np.ix_(placed, placed)]
    degree, scale = (graph != 0).sum(axis=0), Scale.of(graph, signed=label != "F")
    networks, _ = pd.factorize(regions["network"][placed])
    palette = mpl.colormaps["tab10" if networks.max() < 10 else "tab20"]
    figure = Figure((12, 3.9), DPI)
    plot_connectome(
        graph,
        coordinates[placed],
        node_color=[mpl.colors.to_hex(palette(k % palette.N)) for k in networks]
        if networks.any()
        else INK,
        node_size=6 + 34 * degree / max(degree.max(), 1),
        edge_cmap=scale.colours.cmap,
        edge_vmin=scale.colours.norm.vmin,
        edge_vmax=scale.colours.norm.vmax,
        edge_kwargs={"linewidth": 1.4},
        colorbar=False,
        figure=figure,
        axes=(0, 0, 0.93, 1),
    )
    if graph.any():
        scale.bar(figure.add_axes((0.94, 0.15, 0.01, 0.7)), label, "right")
    if networks.any() and networks.max() < 20:
        names = regions["network"][placed].unique()
        dots = [
            mpl.lines.Line2D([], [], color=palette(k), marker="o", linestyle="")
            for k in range(len(names))
        ]
        labels = [short(name or "none") for name in names]
        figure.legend(
            dots, labels, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=8, frameon=False
        )
    return figure


def _square_figure(matrix: Floats, scale: Scale, label: str, percent: bool) -> tuple[Figure, Axes]:
    figure = Figure((7.4, 7.4), DPI)
    axes = figure.add_axes((0.15, 0.15, 0.75, 0.75))
    scale.draw(axes, matrix)
    scale.bar(figure.add_axes((0.225, 0.92, 0.6, 0.016)), label, percent=percent)
    return figure, axes


def _label_both_axes(axes: Axes, names: list[str]) -> None:
    size = min(10, 0.95 * AXIS_POINTS / len(names))
    shown = [short(name) for name in names] if size >= SMALLEST_TEXT else []
    axes.set_xticks(range(len(shown)), shown, rotation=90, size=size)
    axes.set_yticks(range(len(shown)), shown, size=size)
    axes.set_xlabel("" if shown else f"{len(names):,} regions")


def _mark_networks(axes: Axes, networks: pd.Series, both_ways: bool = True) -> None:
    if not 1 < networks.nunique() <= AXIS_POINTS / SMALLEST_TEXT:
        return
    start, right = -0.5, axes.get_xlim()[1]
    for network, count in networks.value_counts(sort=False).items():
        if (size := min(9, AXIS_POINTS * count / len(networks))) >= SMALLEST_TEXT:
            axes.text(right, start + count / 2, f"  {short(str(network))}", va="center", size=size)
        start += count
        if start < len(networks) - 1:
            axes.axhline(start, color=INK, linewidth=0.4)
            if both_ways:
                axes.axvline(start, color=INK, linewidth=0.4)
