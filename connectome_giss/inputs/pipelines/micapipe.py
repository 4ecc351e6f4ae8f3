"""micapipe 0.1 and 0.2, after functions/02_proc-func.sh and functions/03_FC.py.

0.1 saves cleaned region series. 0.2 saves the cleaned cortex, as one array of frames by both
hemispheres' vertices, and names the task and the run in a folder only.
"""

import os
import re
from typing import Any

from connectome_giss.inputs.file_names import GIFTI, NIFTI, parse_name
from connectome_giss.inputs.pipelines.base import (
    CONFOUNDS,
    DERIVATIVES,
    MATRICES,
    NATIVE,
    WORKING_FILES,
    File,
    Pipeline,
    Run,
    lone_column_is_displacement,
    rows_are_frames,
)

_RUN_FOLDER = re.compile(r"/func/desc-(?:se|me)_([^/]+)/(?:surf|volumetric)$")
_VOLUME = re.compile(r"_space-(?:func|rsfmri)_desc-(?:se|me|singleecho)(?:_(preproc|HP|clean))?$")


def _read_name(file: File) -> Run | None:
    folder = _RUN_FOLDER.search(file.folder)
    entities = {"desc": "", "surf": ""} | (parse_name(folder[1]).entities if folder else {})
    scan_id = f"{file.stem}_{folder[1].removesuffix('_bold')}" if folder else ""
    source: dict[str, Any]
    if file.extension == ".shape.gii" and file.stem.endswith("desc-timeseries_clean"):
        entities["version"], source = "clean", {"read_as": ".func.gii"}
    elif file.extension == ".txt" and re.search(r"_atlas-.+_desc-timeseries(?:_gsr)?$", file.stem):
        entities["version"] = "gsr" if file.stem.endswith("gsr") else "clean"
        source = rows_are_frames()
    elif file.extension in GIFTI and "hemi" in file.entities and "surf" in file.entities:
        entities["version"], source = file.entities["surf"], {"is_raw": True}
    elif file.extension in NIFTI and (match := _VOLUME.search(file.stem)):
        entities |= {"version": match[1] or "realigned", "space": NATIVE}
        source = {"is_raw": True}
    else:
        return None
    return Run(entities=entities, id=scan_id, source=source)


def _companions(file: File) -> dict[str, str]:
    volumes = f"{os.path.dirname(file.folder)}/volumetric"
    patterns = {"motion": r"_.*metric_FD\.1D", "sidecar": r"_.*preproc\.json"}
    own = re.escape(file.stem.partition("_")[0])
    return {role: "".join(file.matching(own + x, volumes)[:1]) for role, x in patterns.items()}


def _sidecar_fields(fields: dict[str, Any]) -> dict[str, Any]:
    """The TR is text, and is there once for each echo."""
    tr = str(fields.get("Preprocess", {}).get("RepetitionTime", "")).split()
    return {"RepetitionTime": tr[0]} if tr else fields


PIPELINE = Pipeline(
    "micapipe",
    signs=r"\A.*/func/desc-(?:se|me)_[^/]+/|\A.*/micapipe[^/]*/sub-|_desc-timeseries_clean\.|"
    r"_rsfmri_space-|_space-rsfmri_desc-",
    read_name=_read_name,
    side_files={
        WORKING_FILES: r"/ICA_MELODIC/|/sub-[^/]+/(?:ses-[^/]+/)?(?:xfm|QC|mpc|dist|parc|maps)/",
        MATRICES: r"_desc-FC(?:_gsr)?\.",
        CONFOUNDS: r"/volumetric/[^/]*(?:\.1D|_pve_\w+\.txt|_global\.txt)$",
        "series of parts of the brain": r"_timeseries_(?:subcortical|cerebellum)\.txt$|"
        r"_desc-timeseries_clean(?:_gsr)?\.txt$",
        DERIVATIVES: r"tSNR\.|_roi_stats\.txt$",
    },
    own_folders=r"/sub-[^/]+/(?:ses-[^/]+/)?(?:func/(?:desc-[^/]+/)?)?(?:surf|surfaces|volumetric)/",
    prefers={"version": ("clean", "preproc|fsLR", "HP")},
    companions=_companions,
    remark=lambda source: (
        "Its first 14 regions are subcortical and the next 34 cerebellar, and the cortex includes "
        "the medial wall."
        if source.extension == ".txt"
        else ""
    ),
    frame_columns=lone_column_is_displacement("metric_FD"),
    sidecar_fields=_sidecar_fields,
)
