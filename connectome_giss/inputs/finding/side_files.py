"""Tell scans from the files that lie beside them, by name."""

import re
from functools import lru_cache

from connectome_giss.inputs.extensions import IMAGES
from connectome_giss.inputs.finding.file_names import Name

NEVER_SCANS = frozenset({
    ".json", ".md", ".rst", ".pdf", ".html", ".png", ".jpg", ".svg", ".log", ".py", ".m", ".r",
    ".sh", ".toml", ".yml", ".yaml", ".bib", ".node", ".dlabel.nii", ".dscalar.nii",
    ".pscalar.nii", ".pconn.nii", ".label.gii", ".surf.gii", ".shape.gii", ".annot",
})  # fmt: skip

CONFOUNDS = "confounds"
OUTLIERS = "outliers"
PHENOTYPES = "participant tables"
MATRICES = "connectivity matrices"
OTHER_TYPE = "other file types"
REGION_TABLES = "region tables"
DOCUMENTS = "documents"
LISTS = "lists"

SERIES_WORDS = frozenset({"timeseries", "ts", "tcs", "roisignals", "timecourses", "series"})
_TABLE_WORDS = {
    OUTLIERS: "outliers censor tmask",
    CONFOUNDS: "motion rp csf wm nuisance fd design mixing aromanoiseics physio events stim "
    "moest mcf movement realignment dfile motpar mcparams melodicmix dvars",
    PHENOTYPES: "participants phenotypic phenotype phenotypes pheno demographics subjects "
    "sessions covariates manifest metadata ids subids subjids subjectids subjectlist sublist "
    "subjlist",
    MATRICES: "relmat conmat connectome roicorrelation",
    REGION_TABLES: "dseg labels lut coordinates coords centroids orderkey centers centres "
    "centerofmass centreofmass centersofmass centresofmass mass com cog xyz",
    DOCUMENTS: "license licence readme changes changelog notes citation authors copying "
    "requirements log err md5sums sha256sums checksums",
    "other derivatives": "qc coverage reho alff morph xfm resultsroi",
}
_REASON_OF_WORD = {word: reason for reason, words in _TABLE_WORDS.items() for word in words.split()}
_STILL_IMAGE_WORDS = frozenset({
    "mask", "brainmask", "boldref", "sbref", "t1w", "t2w", "t1", "flair", "anat", "mprage", "dwi",
    "dseg", "probseg", "parcellation", "template", "labels", "statmap", "boldmap", "reho", "alff",
    "falff", "fieldmap", "phasediff", "magnitude1", "magnitude2", "components", "wmean",
    "t2starmap", "r2starmap", "s0map", "t1map", "t2map", "tsnr",
})  # fmt: skip
# As in `confounds_removed`, which is a series.
_CLEANED_WORDS = frozenset({"regressed", "removed", "corrected", "censored", "scrubbed"})
_CLEANED = re.compile(
    r"(?<![a-z])(?:no|without|wo|after|post)_?(?:confound|regressor|motion|nuisance)|"
    r"(?:confounds?|motion|nuisance)(?:regressed|removed|corrected)"
)
_OF_CONN = re.compile(r"(?:cond|cov|data)_subject\d+(?:_condition\d+)?|list_conditions")
# Series, but not of regions.
_NUISANCE_WORDS = frozenset({"motion", "physio", "nuisance"})


def why_not_a_scan(name: Name, extension: str, covariances: bool) -> str:
    """The kind of side file that a name shows, or an empty string for a scan."""
    entities = name.entities
    return _reason(
        name.words,
        entities.get("desc", "").lower(),
        entities.get("stat", "mean").lower(),
        bool(name.subject),
        "atlas" in entities,
        extension,
        covariances,
    )


@lru_cache(maxsize=4096)
def _reason(
    words: tuple[str, ...],
    desc: str,
    stat: str,
    named: bool,
    has_atlas: bool,
    extension: str,
    covariances: bool,
) -> str:
    if extension in NEVER_SCANS:
        return OTHER_TYPE
    if extension in IMAGES:
        still = "bold" not in words[-1:] and not _STILL_IMAGE_WORDS.isdisjoint(words)
        return "images that are not series" if still or stat != "mean" else ""
    if not _CLEANED_WORDS.isdisjoint(words) or _CLEANED.search("_".join((desc, *words))):
        return ""
    if "confound" in desc or any(word.startswith(("confound", "regressor")) for word in words):
        return CONFOUNDS
    if not (has_atlas or _NUISANCE_WORDS.isdisjoint((desc, *words))):
        return CONFOUNDS
    if not SERIES_WORDS.isdisjoint(words):
        return "time series" if covariances and named and words[-1] == "timeseries" else ""
    if extension == ".mat" and _OF_CONN.fullmatch("_".join(words)):
        return "other derivatives"
    if desc in ("correlation", "covariance"):
        return "" if covariances else MATRICES
    for word in reversed(words):
        if reason := _REASON_OF_WORD.get(word):
            return "" if covariances and reason == MATRICES else reason
    if named and words == ("scans",):
        return PHENOTYPES
    return "other derivatives" if stat != "mean" else ""
