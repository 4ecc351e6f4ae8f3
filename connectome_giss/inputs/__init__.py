"""Find a cohort's scans, settle how they are laid out, and read them as region time series."""

from connectome_giss.inputs.finding.file_names import subject_key
from connectome_giss.inputs.finding.search import find_scans
from connectome_giss.inputs.layout.region_names import RegionInfo, describe_regions
from connectome_giss.inputs.layout.settling import Layout, settle_layout
from connectome_giss.inputs.load.one_scan import Loaded, load_scan
from connectome_giss.inputs.load.preview import describe_scans
from connectome_giss.inputs.options import InputOptions
from connectome_giss.inputs.phenotypes.joining import Phenotypes, join_phenotypes
from connectome_giss.inputs.scan import Found, Scan

__all__ = [
    "Found",
    "InputOptions",
    "Layout",
    "Loaded",
    "Phenotypes",
    "RegionInfo",
    "Scan",
    "describe_regions",
    "describe_scans",
    "find_scans",
    "join_phenotypes",
    "load_scan",
    "settle_layout",
    "subject_key",
]
