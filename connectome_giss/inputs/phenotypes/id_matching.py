"""Match the ids in a table of people to the cohort's subjects."""

import re
from collections import Counter, defaultdict

from connectome_giss.inputs.finding.file_names import subject_key

_PREFIXED_NUMBER = re.compile(r"(?:\D*|.*[-_ ])(\d+)")


def match_ids(
    subjects: list[str], people: list[str], by_number: bool = True
) -> dict[str, list[str]]:
    """The subjects of each id in a table, from the strictest comparison to the loosest."""
    matches: dict[str, list[str]] = {}
    left, unused = list(subjects), list(dict.fromkeys(people))
    for key in (lambda text: text.removeprefix("sub-"), subject_key):
        by_key = defaultdict(list)
        for subject in left:
            by_key[key(subject)].append(subject)
        matches |= {person: by_key[key(person)] for person in unused if key(person) in by_key}
        taken = {subject for group in matches.values() for subject in group}
        left = [subject for subject in left if subject not in taken]
        unused = [person for person in unused if person not in matches]
    if not (left and unused and by_number):
        return matches

    # NYU_0050952 is 50952, provided that nobody else on either side has that number.
    ours, theirs = Counter(map(_digits, subjects)), Counter(map(_digits, set(people)))
    by_digits = {_digits(subject): subject for subject in left}
    for person in unused:
        number = _digits(person)
        if number and number in by_digits and ours[number] == theirs[number] == 1:
            subject = by_digits[number]
            if number in (subject_key(person), subject_key(subject)):
                matches[person] = [subject]
    return matches


def _digits(text: str) -> str:
    match = _PREFIXED_NUMBER.fullmatch(subject_key(text)) or _PREFIXED_NUMBER.fullmatch(text)
    return str(int(match[1])) if match else ""
