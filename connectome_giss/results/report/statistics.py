"""The methods paragraph of a comparison."""

from connectome_giss.results.comparison import Comparison
from connectome_giss.results.measures import TANGENT_RIDGE
from connectome_giss.wording import list_some


def describe_statistics(comparison: Comparison) -> str:
    omissions = comparison.design.selection.omissions()
    return " ".join([*_values(comparison), *omissions, _model(comparison), *_tests(comparison)])


def _values(comparison: Comparison) -> list[str]:
    measure, level = comparison.measure.replace("_", " "), comparison.level
    sentences = []
    if comparison.origin:
        sentences.append(
            f"Correlations, with a ridge of {TANGENT_RIDGE:g}, were projected on the tangent space "
            f"at {comparison.origin} (Varoquaux et al., 2010)."
        )
    elif level != "graph":
        sentences.append(f"{measure.capitalize()}s were Fisher-transformed.")
    if level == "networks":
        sentences.append(
            "They were averaged within each network and between each pair of networks."
        )
    if level == "graph":
        sentences.append(
            f"From each scan's absolute {measure}s, we computed strength, degree, clustering, "
            "efficiency and participation for each region and as means over regions, and "
            "modularity (Rubinov and Sporns, 2010), with modules by the Louvain method "
            "(Blondel et al., 2008)."
        )
    return sentences


def _model(comparison: Comparison) -> str:
    design = comparison.design
    groups = design.groups or ()
    tested = " versus ".join(groups) if len(groups) == 2 else f"F test of {list_some(groups)}"
    terms = ["each person's mean"] * design.within + design.covariates
    terms += [name for name in design.blocked_by if design.adjusted.count(name) == 1]
    return (
        f"In {comparison.n_people:,} people, each value was averaged over a person's scans"
        f"{f' with the same {design.by}' * design.within}, and regressed on {design.by} "
        f"({tested if groups else 'as a score'}){', adjusting for ' * bool(terms)}"
        f"{', '.join(terms)}, leaving out those who lacked it."
    )


def _tests(comparison: Comparison) -> list[str]:
    design = comparison.design
    size = "|t|" if design.statistic == "t" else "F"
    blocks = "people" if design.within else " and ".join(design.blocked_by)
    permutations = (
        f"P-values came from {comparison.permutations:,} permutations (seed {comparison.seed}) of "
        f"the tested variable's residuals on the rest of the model{blocks and ', within '}{blocks} "
        "(Winkler et al., 2014)."
    )
    if comparison.threshold:
        cut = "|t| of" if design.statistic == "t" else "an F as rare as a |t| of"
        return [
            permutations,
            f"Connected edges with {cut} at least {comparison.threshold:g}"
            f"{' and one sign' * (design.statistic == 't')} formed components, and the family-wise "
            "error was controlled by the number of edges in the largest (Zalesky et al., 2010).",
        ]
    return [
        permutations,
        f"The family-wise error was controlled by the largest {size} over all tests, and the false "
        "discovery rate by the Benjamini-Hochberg procedure on the permutation distribution of "
        f"{size} pooled over tests.",
    ]
