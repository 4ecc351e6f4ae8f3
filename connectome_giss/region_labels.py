"""Region labels as values: how they are compared, and when they are only positions."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Collection
from functools import lru_cache
from typing import NamedTuple

from connectome_giss.errors import ScanError

_CODE = re.compile(r"#? ?(?:(?:nz)?mean|roi|region|label|parcel|node|x)?[-_ .]?0*(\d+)(?:\.0+)?")
# What pandas, R, MATLAB and spreadsheets call the columns that nobody named.
_DEFAULT_NAME = re.compile(r"(?:v|x|var|col|column|unnamed:)?[_ ]?(\d+)(?:\.0+)?", re.I)
NOWHERE = (math.nan,) * 3

Labels = tuple[str, ...]


class Entry(NamedTuple):
    """One region of a table or an atlas."""

    code: str = ""
    name: str = ""
    network: str = ""
    position: tuple[float, ...] = NOWHERE


@lru_cache(maxsize=64)
def region_keys(labels: Labels) -> Labels:
    """Labels in the form in which they are compared: `Mean_2001` and `#2001` are `2001`."""
    texts = (" ".join(unicodedata.normalize("NFKC", x).casefold().split()) for x in labels)
    return tuple(code[1] if (code := _CODE.fullmatch(text)) else text for text in texts)


@lru_cache(maxsize=64)
def first_position(labels: Labels) -> int | None:
    """0 or 1 if the labels only count the columns from there, else None."""
    matches = [_DEFAULT_NAME.fullmatch(label) for label in labels]
    numbers = [int(match[1]) if match else None for match in matches]
    return next((k for k in (0, 1) if numbers == list(range(k, k + len(labels)))), None)


def real_labels(labels: Labels | None) -> Labels | None:
    """The labels if they name regions, None if they are absent or positional."""
    if labels is None or first_position(labels) is not None:
        return None
    keys = region_keys(labels)
    if "" in keys:
        raise ScanError(
            f"region {keys.index('') + 1} has no label, though the others do. "
            "Name it, or match by position with --header ignore."
        )
    if len(set(keys)) < len(keys):
        repeated = labels[keys.index(Counter(keys).most_common(1)[0][0])]
        raise ScanError(
            f"the label {repeated!r} is there more than once. "
            "Rename one, or match by position with --header ignore."
        )
    return labels


def positions(count: int) -> Labels:
    return tuple(map(str, range(1, count + 1)))


def only_count(keys: Collection[str]) -> bool:
    """Whether keys are the numbers from 0 or from 1, in any order."""
    return set(keys) in ({*positions(len(keys))}, {"0", *positions(len(keys) - 1)})
