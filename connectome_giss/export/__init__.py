"""The formats that other tools read. Each names its writer, so that `--help` loads none."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Format:
    holds: str  # In words, for the help.
    writer: str  # As "module:function". See `bids.write_bids` for the form.
    takes: tuple[str, ...] = ()  # The options that are its own, as keywords of the writer.


FORMATS = {
    "bids": Format("a BIDS derivatives folder", f"{__name__}.bids:write_bids"),
    "edges": Format("one long .tsv, .csv or .parquet table", f"{__name__}.tables:write_edges"),
    "graphml": Format("a folder of GraphML files", f"{__name__}.graph_files:write_graphml"),
    "mat": Format("a folder of MAT-files, or one .mat file", f"{__name__}.graph_files:write_mat"),
    "cohort": Format(
        "a folder with the mean and consensus graph", f"{__name__}.tables:write_cohort"
    ),
    "group-graph": Format(
        "a folder with the cohort's own graph and its errors",
        f"{__name__}.tables:write_group_graph",
        takes=("families", "fdr"),
    ),
    "graph-measures": Format(
        "a folder of graph measures", f"{__name__}.tables:write_graph_measures"
    ),
}
