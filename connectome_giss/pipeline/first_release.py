"""What a run must know of release 1.0.0 to leave its results alone, and to say which are off."""

from dataclasses import replace

from connectome_giss.inputs import InputOptions, Scan
from connectome_giss.inputs.extensions import IMAGES, extension_of
from connectome_giss.inputs.scan import Source


def as_it_saw(scan: Scan, options: InputOptions) -> Scan:
    """The scan without the companion files that it did not read, and so did not hash."""

    def plain(source: Source) -> Source:
        if not (source.sidecar or source.brain_mask or source.motion):
            return source
        needed = options.filters_in_time and not (options.tr or source.tr)
        return source._replace(sidecar=source.sidecar * needed, brain_mask="", motion="")

    return replace(scan, sources=tuple(map(plain, scan.sources)))


def may_differ(scan: Scan, options: InputOptions, notes: str) -> bool:
    """Whether a correction since then bears on the scan. Only computing it would tell for sure."""
    bridged = options.filters_in_time and "censored" in notes
    return bridged or any(
        source.confounds or source.outliers or extension_of(source.path) in IMAGES
        for source in scan.sources
    )
