"""Check, by their names, that images are in the atlas's space."""

import re

from connectome_giss import remarks
from connectome_giss.errors import RefusedError
from connectome_giss.inputs.extensions import GIFTI, NIFTI
from connectome_giss.inputs.finding.candidate import Candidate
from connectome_giss.inputs.options import InputOptions

_SPACE = re.compile(r"(?<![A-Za-z0-9])(?:tpl|space)-([A-Za-z0-9]+)")
_MNI = "MNI"


def check_spaces(runs: list[Candidate], options: InputOptions, lenient: bool) -> list[Candidate]:
    """Refuse images in another space. If `lenient`, or if that is only likely, note it."""
    if options.ignore_space or not (theirs := _space_of(options.atlas or "")):
        return runs

    def checked(run: Candidate) -> Candidate:
        ours = run.entities.get("space", "")
        if run.extension not in NIFTI | GIFTI or (ours and _agree(ours, theirs)):
            return run
        if ours and not lenient:
            raise RefusedError(
                f"{run.source.path} is in the space {ours}, and the atlas is in {theirs}. Give an "
                f"atlas in {ours}, or choose other images with --filter space=NAME. If the two are "
                "near enough, add --ignore-space."
            )
        # In BIDS, a derivative that names no space is in the scanner's.
        if not ours and run.entities.get("desc") != "preproc":
            return run
        note = f"it {remarks.OTHER_SPACE} ({ours or 'native'}) than the atlas ({theirs})"
        return run._replace(source=run.source._replace(notes=(*run.source.notes, note)))

    return [checked(run) for run in runs]


def _space_of(atlas: str) -> str:
    """An atlas by name, or with MNI somewhere in its file's, fits any of the MNI templates."""
    folder, _, name = atlas.rpartition("/")
    if match := _SPACE.search(name):
        return match[1]
    return _MNI if name and (not folder or re.search(r"MNI|(?<![A-Za-z])mni", name)) else ""


def _agree(one: str, other: str) -> bool:
    """`MNI152` and `fsaverage` name families."""
    shorter, longer = sorted((one.lower(), other.lower()), key=len)
    return longer.startswith(shorter)
