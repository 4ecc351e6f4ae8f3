"""Whether the q-values keep their promise, and how many true edges they find."""

import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import stats
from sklearn.covariance import GraphicalLassoCV

from benchmarks import planted as sim
from benchmarks.common import real_scans
from connectome_giss import GISS, simulate
from connectome_giss.arrays import Bools, Floats
from pages import Section, table

COHORTS = {"ADHD-200": "ADHD-200", "KKI": "KKI", "ABIDE": "ABIDE, Harvard-Oxford", "HCP": "HCP"}
LEVELS = np.array([0.01, 0.02, 0.05, 0.1, 0.15, 0.2])
AT_05, AT_10 = 2, 3
# Unless over the limit.
ONLY_DRAWN = re.compile(r", (50|419)$|one spectrum|scrubbed$|regressors$|20 regressors")
# From a scan to take spectra from, to q-values and the truth.
Trial = Callable[[Floats, np.random.Generator], tuple[Floats, Bools]]


def run(data: Path, quick: bool) -> Section:
    scans = {name: real_scans(data, cohort) for name, cohort in COHORTS.items()}
    scans["ABIDE"] = [scan for scan in scans["ABIDE"][::4] if scan.shape[1] == 111]
    brain = sim.fitted_precision(scans["ADHD-200"])
    fitted = {"fitted to ABIDE, 111": sim.fitted_precision(scans["ABIDE"])}
    fitted["fitted to STAGES, 419"] = sim.fitted_precision(real_scans(data, "STAGES"), 0.01)
    repeats = 4 if quick else 200
    holding = _rates(dict(_where_it_holds(brain, fitted)), scans, repeats)
    failing = _rates(dict(_where_it_may_not(brain)), scans, repeats // 4)
    tables = [
        _rate_table("Where the model holds", holding),
        _rate_table("Where it need not", failing),
        _null_table(scans, 2 * repeats),
        _netsim_table(data, quick),
    ]
    return Section("\n\n".join(tables), _figure(holding, failing))


def _where_it_holds(brain: Floats, fitted: dict[str, Floats]) -> Iterator[tuple[str, Trial]]:
    def on(precision: Floats | tuple[str, int], spoil: Callable = _as_it_is, **how: float) -> Trial:
        def trial(like: Floats, rng: np.random.Generator) -> tuple[Floats, Bools]:
            graph = (
                sim.made_precision(*precision, rng) if isinstance(precision, tuple) else precision
            )
            return spoil(sim.planted(graph, like, rng, **how), like, rng), sim.truth_of(graph)

        return trial

    yield "Brain-like, one spectrum for all regions", on(brain, own=False)
    yield "Brain-like", on(brain)
    yield from ((f"Graph {name}", on(precision)) for name, precision in fitted.items())
    for kind in sim.GRAPHS:
        yield from ((f"{kind.capitalize()}, {p}", on((kind, p))) for p in (50, 116, 419))
    yield "Brain-like, heavy tails (t with 4)", on(brain, tails=4)
    yield (
        "Brain-like, motion spikes",
        on(brain, lambda x, _, rng: sim.edge_q(sim.with_spikes(x, rng))),
    )
    for known, told in ((True, ""), (False, ", not told")):
        yield f"Brain-like, scrubbed{told}", on(brain, _scrubbed(known))
        for count in (20, 30, 40):
            yield f"Brain-like, {count} regressors{told}", on(brain, _regressed(known, count))


def _where_it_may_not(brain: Floats) -> Iterator[tuple[str, Trial]]:
    def after_gsr(precision: Callable[[np.random.Generator], Floats]) -> Trial:
        def trial(like: Floats, rng: np.random.Generator) -> tuple[Floats, Bools]:
            series = sim.planted(graph := precision(rng), like, rng)
            cleaned = sim.regressed(series, series.mean(axis=1, keepdims=True))
            return sim.edge_q(cleaned, regressors=1), sim.truth_of(graph)

        return trial

    def noisy(times: int) -> Trial:
        def trial(like: Floats, rng: np.random.Generator) -> tuple[Floats, Bools]:
            series = np.vstack([sim.planted(brain, like, rng) for _ in range(times)])
            noise = [
                sim.coloured(rng.normal(size=(len(like), len(brain))), like, rng)
                for _ in range(times)
            ]
            return sim.edge_q(series + 0.5 * np.vstack(noise)), sim.truth_of(brain)

        return trial

    def filtered_apart(precision: Floats) -> Trial:
        def trial(like: Floats, rng: np.random.Generator) -> tuple[Floats, Bools]:
            white = simulate.sample_series(precision, len(like), rng)
            return sim.edge_q(sim.coloured(white, like, rng, own=True)), sim.truth_of(precision)

        return trial

    hubs = simulate.precision_on(simulate.hub_graph(116), weight=-0.5)
    yield "Brain-like, each region filtered apart after mixing", filtered_apart(brain)
    yield "Hub, 116, likewise", filtered_apart(hubs)
    yield "Brain-like, global signal regressed out", after_gsr(lambda rng: brain)
    yield "Hub, 20, likewise", after_gsr(lambda rng: sim.made_precision("hub", 20, rng))
    yield "Brain-like, a fifth measurement noise", noisy(1)
    yield "The same, ten times as long", noisy(10)


def _as_it_is(series: Floats, like: Floats, rng: np.random.Generator) -> Floats:
    return sim.edge_q(series)


def _scrubbed(known: bool) -> Callable:
    def test(series: Floats, like: Floats, rng: np.random.Generator) -> Floats:
        kept = sim.scrubbing(len(series), rng)
        return sim.edge_q(series, kept) if known else sim.edge_q(series[kept])

    return test


def _regressed(known: bool, count: int) -> Callable:
    def test(series: Floats, like: Floats, rng: np.random.Generator) -> Floats:
        confounds = sim.coloured(rng.normal(size=(len(series), count)), like, rng)
        return sim.edge_q(sim.regressed(series, confounds), regressors=count * known)

    return test


def _rates(trials: dict[str, Trial], scans: dict[str, list[Floats]], repeats: int) -> dict:
    """By trial and cohort: the mean false share at each level, and the share found at 0.1."""
    rates = {}
    for name, trial in trials.items():
        for cohort, likes in scans.items():
            rng, rows = np.random.default_rng(2026), []
            for k in range(max(2, repeats // (4 if "419" in name or cohort == "HCP" else 1))):
                q, truth = trial(likes[k % len(likes)], rng)
                false = [sim.false_share(q <= level, truth) for level in LEVELS]
                rows.append([*false, (q <= 0.1)[truth].mean()])
            rates[name, cohort] = np.mean(rows, axis=0)
    return rates


def _rate_table(title: str, rates: dict) -> str:
    def cell(row: Floats) -> str:
        false = (
            f"**{100 * row[k]:.1f}**" if row[k] > 1.2 * LEVELS[k] else f"{100 * row[k]:.1f}"
            for k in (AT_05, AT_10)
        )
        return f"{'/'.join(false)} ({100 * row[-1]:.0f})"

    names = dict.fromkeys(name for name, _ in rates)
    rows = [[name, *(cell(rates[name, cohort]) for cohort in COHORTS)] for name in names]
    rows = [row for row in rows if "**" in "".join(row) or not ONLY_DRAWN.search(row[0])]
    return table([f"{title}: % false at 0.05/0.1 (% found at 0.1)", *COHORTS], rows)


def _null_table(scans: dict[str, list[Floats]], repeats: int) -> str:
    rng = np.random.default_rng(1)

    def any_edge(make: Callable[[list[Floats], int], Floats], cohort: list[Floats]) -> str:
        return (
            f"{np.mean([(sim.edge_q(make(cohort, k)) <= 0.05).any() for k in range(repeats)]):.1%}"
        )

    def phases(cohort: list[Floats], k: int) -> Floats:
        return sim.with_random_phases(cohort[k % len(cohort)], rng)

    def strangers(cohort: list[Floats], k: int) -> Floats:
        n = np.bincount([len(scan) for scan in cohort]).argmax()
        return np.column_stack([x[:n, rng.integers(x.shape[1])] for x in cohort if len(x) >= n])

    def held(cohort: list[Floats]) -> str:
        counts = [(sim.edge_q(scan) <= 0.05).sum() // 2 for scan in cohort]
        return f"{np.median(counts):.0f} ({min(counts)} to {max(counts)})"

    cohorts = scans.values()
    rows = [
        ["Any edge, with random phases", *(any_edge(phases, each) for each in cohorts)],
        [
            "Any edge, with each region from another person",
            *(any_edge(strangers, each) if len(each) > 20 else "-" for each in cohorts),
        ],
        ["Edges in the scans themselves: median (range)", *map(held, cohorts)],
    ]
    return table(["Real scans, at 0.05", *scans], rows)


def _netsim_table(data: Path, quick: bool) -> str:
    truth = np.loadtxt(data / "netsim/truth/sim04_net.txt") != 0
    truth = (truth | truth.T) & ~np.eye(len(truth), dtype=bool)
    people = [np.loadtxt(path) for path in sorted(data.glob("netsim/sim04/*"))][
        : 2 if quick else None
    ]
    methods = {
        "`--fdr 0.05`": lambda x: GISS(fdr=0.05).fit(x).edges_,
        "The default": lambda x: GISS().fit(x).edges_,
        "`--lam ebic`": lambda x: GISS(lam="ebic").fit(x).edges_,
        "`GraphicalLassoCV`": lambda x: sim.truth_of(
            GraphicalLassoCV().fit(sim.standardised(x)).precision_
        ),
        "Partial correlation, Fisher's test, at 0.05": _by_fisher,
    }
    rows = []
    for name, method in methods.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            graphs = [method(series) for series in people]
        scores = [
            [simulate.edge_f1(g, truth), sim.false_share(g, truth), g[truth].mean()] for g in graphs
        ]
        f1, false, found = np.mean(scores, axis=0)
        rows.append([name, f"{f1:.3f}", f"{false:.1%}", f"{found:.1%}"])
    return table(["NetSim simulation 4, 20 people", "F1", "False", "Found"], rows)


def _by_fisher(series: Floats) -> Bools:
    n, p = series.shape
    precision, upper = np.linalg.inv(np.corrcoef(series.T)), np.triu_indices(p, 1)
    partial = (precision / np.sqrt(np.outer(*[precision.diagonal()] * 2)))[upper]
    p_values = 2 * stats.norm.sf(np.abs(np.arctanh(partial)) * np.sqrt(n - p - 1))
    graph = np.zeros((p, p), dtype=bool)
    graph[upper] = stats.false_discovery_control(p_values) <= 0.05
    return graph | graph.T


def _figure(holding: dict, failing: dict) -> Figure:
    figure = Figure((9.5, 4.2), layout="constrained")
    panels = zip(figure.subplots(1, 2), (holding, failing), ("holds", "need not hold"), strict=True)
    for axes, rates, verb in panels:
        for (name, cohort), row in rates.items():
            colour, first = f"C{list(COHORTS).index(cohort)}", name == next(iter(rates))[0]
            label = f"Spectra of {cohort}" if first else None
            axes.plot(LEVELS, row[:-1], color=colour, alpha=0.6, lw=1, label=label)
        axes.plot([0, 0.2], [0, 0.2], "k", label="As promised")
        axes.plot([0, 0.2], [0, 0.24], "k:", label="1.2 times that")
        axes.set(title=f"Where the model {verb}", xlabel="Promised false discovery rate", ylim=0)
        axes.set(ylabel="Mean share of false edges, simulated", xticks=[0, 0.05, 0.1, 0.15, 0.2])
    key = figure.axes[0].get_legend_handles_labels()
    figure.legend(*key, loc="outside lower center", ncols=3, frameon=False)
    return figure
