"""Whose scan a file is, from its name and its nearest folders."""

import os
import re
from functools import lru_cache
from typing import NamedTuple

from connectome_giss.inputs.finding.file_names import (
    SUBJECT_PREFIX,
    Name,
    is_common,
    parse_name,
)

_ABIDE_FOLDERS = re.compile(r"/(cpac|ccs|css|dparsf|niak)/((?:no)?filt_(?:no)?global)(?:/[^/]+)?$")
_SUBJECT_FOLDER = re.compile(rf"sub-.+|(?:{SUBJECT_PREFIX}|patient)[-_ ]?\d+|\d{{5,7}}", re.I)
_CODE_FOLDER = re.compile(r"[a-z]{1,4}[-_]?\d{2,7}|0\d{2,3}", re.I)
_FOLDERS_CLIMBED = 4


class Identity(NamedTuple):
    id: str
    subject: str
    entities: dict[str, str]


def identify(folder: str, stem: str, name: Name) -> Identity:
    """A scan's id, subject and entities.

    The id is the stem, with what the folders must add: the subject's folder and those below it
    where the stem names nobody, or a session folder where the stem names no session.
    """
    context = _read_folders(folder)
    entities = {**context.entities, **name.entities} if context.entities else name.entities
    anonymous = not name.own
    numbered = anonymous or (name.own.isdigit() and len(name.own) < 4) or _is_counted(name.own)
    owner = context.subject or (numbered and context.code) or (anonymous and context.anyone)
    if name.subject or not owner:
        added = [f"{k}-{v}" for k, v in context.entities.items() if k in ("ses", "run")]
        added = [pair for pair in added if pair[:3] not in name.entities]
        subject = name.subject or without_prefix(name.own) or stem
        return Identity("_".join((stem, *added)) if added else stem, subject, entities)
    parts = [part for part in owner if part != "func" and not _mentions(stem, part)]
    return Identity("_".join((*parts, stem)), without_prefix(owner[0]), entities)


def _is_counted(own: str) -> bool:
    """Whether a name is a common word and a count, as `scan2` is."""
    word = own.rstrip("0123456789")
    return len(own) - len(word) < 4 and is_common(word)


def _mentions(stem: str, part: str) -> bool:
    return f"_{part}_" in f"_{stem}_"


def without_prefix(text: str) -> str:
    return text[4:] if text[:4].lower() in ("sub-", "sub_") else text


class _Folders(NamedTuple):
    """The folders from a subject's down to a file's, by three rules from strict to loose."""

    subject: tuple[str, ...]
    code: tuple[str, ...]
    anyone: tuple[str, ...]
    entities: dict[str, str]


@lru_cache(maxsize=4096)
def _read_folders(folder: str) -> _Folders:
    entities: dict[str, str] = {}
    if match := _ABIDE_FOLDERS.search(folder):
        entities.update(pipeline=match[1], strategy=match[2])
    parts = [part for part in folder.split(os.sep) if part][-_FOLDERS_CLIMBED:]  # noqa: PTH206
    inside_a_subject = True
    for depth in range(1, len(parts) + 1):
        part, chain = parts[-depth], tuple(parts[-depth:])
        if _SUBJECT_FOLDER.fullmatch(part):
            return _Folders(chain, chain, chain, entities)
        name = parse_name(part)
        if name.own:
            # `alice/func` is Alice's folder, but `home/data` is only where the cohort lies.
            code = chain if inside_a_subject and _CODE_FOLDER.fullmatch(part) else ()
            anyone = chain if inside_a_subject else ()
            if depth < len(parts) and parts[-depth - 1].startswith("sub-"):
                code = anyone = tuple(parts[-depth - 1 :])
            return _Folders((), code, anyone, entities)
        numbers = {key: value for key, value in name.entities.items() if key in ("ses", "run")}
        entities = {**numbers, **entities}
        inside_a_subject &= bool(numbers) or part.lower() in ("func", "rest", "fmri")
    return _Folders((), (), (), entities)
