"""Scans that lack a companion file that most of their cohort have."""

from connectome_giss import remarks
from connectome_giss.inputs.options import InputOptions
from connectome_giss.inputs.scan import Source


def with_what_is_lacking(sources: list[Source], options: InputOptions) -> list[Source]:
    """Fail a raw image that lacks the confounds that most have, and note other such gaps."""

    def lacking(role: str, among: list[Source]) -> set[str]:
        without = {source.path for source in among if not getattr(source, role)}
        return without if 2 * len(without) <= len(among) else set()

    raw = [source for source in sources if source.is_raw]
    unregressed = set() if options.confounds == "none" else lacking("confounds", raw)
    gaps = {
        "outliers file": lacking("outliers", sources),
        "brain mask": lacking("brain_mask", sources),
    }
    problem = (
        "no confounds file lies beside it, as it does beside the other scans, so it would not be "
        "denoised. Add the file, or leave the scan out."
    )

    def checked(source: Source) -> Source:
        if source.path in unregressed and not source.problem:
            return source._replace(problem=problem)
        notes = [
            f"it has no {what}{remarks.UNLIKE_THE_COHORT}"
            for what in gaps
            if source.path in gaps[what]
        ]
        return source._replace(notes=(*source.notes, *notes)) if notes else source

    return [checked(source) for source in sources]
