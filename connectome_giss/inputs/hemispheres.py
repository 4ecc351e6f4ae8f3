"""Which hemisphere a surface file's name says that it holds."""

import os
import re

_MARK = re.compile(r"(?<![A-Za-z0-9])(?:hemi-([LR])|([LR])|([lr])h)(?![A-Za-z0-9])")


def side_of(path: str) -> str:
    """`L`, `R`, or nothing."""
    match = _MARK.search(path.rpartition("/")[2])
    return "".join(filter(None, match.groups())).upper() if match else ""


def other_side(path: str) -> str:
    """The path that the other hemisphere's file would have."""
    folder, slash, name = path.rpartition("/")
    swap = str.maketrans("LRlr", "RLrl")
    return folder + slash + _MARK.sub(lambda match: match[0].translate(swap), name, count=1)


def both_sides(path: str) -> tuple[str, ...]:
    """A file with the other hemisphere's if that is there, the left first."""
    if not side_of(path) or not os.path.isfile(other_side(path)):  # noqa: PTH113
        return (path,)
    return tuple(sorted((path, other_side(path)), key=side_of))


def without_side(name: str) -> str:
    return re.sub(r"([._-])[._-]", r"\1", _MARK.sub("", name, count=1)).strip("._-")
