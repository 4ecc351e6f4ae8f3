"""What a file's or a folder's name says: its subject, its entities and its other words."""

import re
from functools import lru_cache
from typing import NamedTuple

_KEYS = (
    "sub|ses|task|acq|ce|rec|dir|run|echo|part|space|cohort|res|den|hemi|atlas|seg|desc|"
    "feature|setting|stat|meas|measure|scale|label|from|to|mode|pipeline|strategy"
)
_ENTITY = re.compile(rf"(?<![a-z0-9])({_KEYS})-([^_\s]+)", re.I)
_NUMBERED = re.compile(
    r"(?<![a-z])(ses|sess|session|visit|wave|run|rest)[-_ ]?(\d{1,3})(?![a-z0-9])", re.I
)
_ANY_ENTITY = re.compile(r"([A-Za-z]+)-([A-Za-z0-9+.]+)")
_CONN = re.compile(r"ROI_(Subject\d+)_(Condition|Session)(\d+)")
ALL_CONDITIONS = "condition000"
_ATHENA = re.compile(r"s(f?)nwmrda(\d+)")
_ABIDE = re.compile(r"(?:^|_)(\d{5,7})_(?:rois_[a-z0-9]+|func_preproc|func_minimal)$")
_ATLASES = (
    r"aal\d*|cc[24]00|ho|ez|tt|dosenbach\d*|schaefer\d*|power264|gordon\d*|glasser\d*|"
    r"shen\d+|msdl|difumo\d*|basc\d*|yeo\d+"
)
_ATLAS = re.compile(_ATLASES, re.I)
# Words that say what a file holds, and not whose it is.
_COMMON = re.compile(
    _ATLASES + r"|time|times|series|timeseries|timecourses?|courses?|tcs?|ts|rois?|roisignals|"
    r"signals?|regions?|regional|parcels?|parcellated|bold|r?s?fmri|func|functional|rest|resting|"
    r"state|rs|data|scans?|mean|clean|cleaned|denoised|filtered|preproc|preprocessed|extracted|"
    r"atlas|mask|pad|mni|mninonlinear|results|lr|rl|ap|pa|msmall|hp2000|tshift|rpi|voreg|"
    r"cov|covariance|corr|correlation|matrix|fc",
    re.I,
)
SUBJECT_PREFIX = r"(?:subject|subj|sub|participant)"
_PREFIX = re.compile(rf"^(?:sub-|{SUBJECT_PREFIX}(?:[_ -]+|(?=\d)))")
_ALIASES = {"seg": "atlas", "subject": "sub", "session": "ses", "measure": "meas"}


class Name(NamedTuple):
    """What a stem or a folder's name says. `entities` is shared between files: never change it."""

    subject: str
    entities: dict[str, str]
    words: tuple[str, ...]
    """What is left without the entities, in lower case."""
    own: str
    """What is left without the common words too."""


def subject_key(text: object) -> str:
    """An id without letter case, a prefix such as `sub-`, separators and leading zeros.

    `sub-0010002`, `Subject_10002` and `10002.0` have one key; `adhd01` and `tdc01` have two.
    """
    key = _PREFIX.sub("", str(text).strip().casefold())
    key = re.sub(r"^(\d+)\.0+$", r"\1", key)
    key = re.sub(r"(?<!\d)0+(?=\d)", "", key)
    return re.sub(r"(?<!\d)[-_ ]+|[-_ ]+(?!\d)", "", key)


def entity_name(key: str) -> str:
    """The one spelling of an entity that has several."""
    return _ALIASES.get(key.lower(), key.lower())


def parse_name(stem: str) -> Name:
    if stem.startswith("sub-"):
        # A BIDS cohort's names differ only in the subject, so the rest is parsed once.
        subject, _, rest = stem[4:].partition("_")
        if subject.isalnum():
            return Name(subject, *_parse(rest)[1:])
    return _parse(stem)


@lru_cache(maxsize=4096)
def _parse(stem: str) -> Name:
    if len(stem) == 2 and stem.isalpha() and stem.lower() not in ("ts", "tc", "fc"):
        # Alone, `ho` and `ap` are more likely initials than an atlas and a direction.
        return Name("", {}, (stem.lower(),), stem)
    entities: dict[str, str] = {}

    def take(match: re.Match[str]) -> str:
        # Names such as sub-01-ses-2 have hyphens where BIDS has underscores.
        value, *others = re.split(rf"[-.](?=(?:{_KEYS})-|rest|time|ts$|bold)", match[2], maxsplit=1)
        entities.setdefault(entity_name(match[1]), value)
        return _ENTITY.sub(take, others[0]) if others else ""

    rest = _ENTITY.sub(take, stem) if "-" in stem else stem
    for kind, number in _NUMBERED.findall(rest):
        entities.setdefault("run" if kind.lower() in ("run", "rest") else "ses", number)
    tokens = re.findall(r"[^_\s.]+", _NUMBERED.sub("", rest))
    parts = [part for token in tokens for part in token.split("-") if part]
    if atlas := next((part for part in parts if _ATLAS.fullmatch(part)), None):
        entities.setdefault("atlas", atlas)
    for token in _NUMBERED.sub("", rest).split("_"):
        if (match := _ANY_ENTITY.fullmatch(token)) and not is_common(match[1] + match[2]):
            entities.setdefault(match[1].lower(), match[2])
    subject = entities.pop("sub", "")
    if match := _ATHENA.match(stem):
        subject, entities["desc"] = match[2], "filtered" if match[1] else "unfiltered"
    elif match := _CONN.fullmatch(stem):
        is_denoised = match[2] == "Condition"
        subject, entities["strategy"] = match[1], "denoised" if is_denoised else "raw"
        entities |= {"task": f"condition{match[3]}"} if is_denoised else {}
    elif match := _ABIDE.search(stem):
        subject = subject or match[1]
    kept = ("-".join(p for p in token.split("-") if p and not is_common(p)) for token in tokens)
    own = "_".join(token for token in kept if token)
    return Name(subject, entities, tuple(part.lower() for part in parts), own)


@lru_cache(maxsize=1024)
def is_common(word: str) -> bool:
    return not word.isdigit() and _COMMON.fullmatch(word) is not None
