"""The forms of a subject's id under which a withdrawal is kept, and looked for."""

import re
from collections.abc import Iterator
from itertools import product

from connectome_giss.inputs import subject_key

# NYU_0050952 is 50952, but adhd01 is not 01: a short number may be several people's.
_LONG_NUMBER = re.compile(r"(\D+|.*[-_ ])?0*([1-9]\d{4,})")
_NUMBERED = re.compile(r"(.*?)[-_ ]?0*(\d+)")
_WIDEST_NUMBER = 12


def forms_to_keep(subject: str) -> list[str]:
    """The id as it is, as the join of phenotypes compares it, and its number after any prefix."""
    match = _LONG_NUMBER.fullmatch(subject)
    return [subject, f"key {subject_key(subject)}", *([f"number {match[2]}"] if match else [])]


def forms_to_look_for(subject: str) -> Iterator[str]:
    key = subject_key(subject)
    yield from (subject, f"key {key}")
    if match := _LONG_NUMBER.fullmatch(subject):
        yield f"number {key}" if key == match[2] else f"key {match[2]}"
    # Release 1.0.0 kept only the id as it was spelled, so its likely spellings must be tried.
    numbered = _NUMBERED.fullmatch(subject)
    word, number = numbered.groups() if numbered else (subject, "")
    words = {word, word.lower(), word.upper(), word.capitalize()}
    starts = {each + joint for each in words for joint in ("", "_", "-") if each or not joint}
    starts |= {""} if match or key == number else set()
    numbers = {number.zfill(width) for width in range(_WIDEST_NUMBER + 1)} if number else {""}
    yield from map("".join, product(starts, numbers))
