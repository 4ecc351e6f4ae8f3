"""The public face of a store. Each method loads its libraries only when it is called."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from connectome_giss import store as storage

if TYPE_CHECKING:
    import networkx as nx
    import xarray as xr
    from scipy.sparse import csr_array

    from connectome_giss.results.comparison import Comparison
    from connectome_giss.results.features import Features


class Store(storage.StoreReader):
    """A cohort's results, and the ways to take them into an analysis.

    Only scans whose status is ``done`` are used. Where a method takes `scans`, that is one or
    more scan ids, subjects or shell-style patterns, and None means all.
    """

    def to_xarray(self, scans: str | Iterable[str] | None = None) -> xr.Dataset:
        """A lazy Dataset over (scan, region_i, region_j), with region names and phenotypes."""
        from connectome_giss.results.convert import to_xarray

        return to_xarray(self, scans)

    def to_sparse(self, scan: str, measure: str = "partial_correlation") -> csr_array:
        """One scan's "partial_correlation" or "precision", of shape (n_regions, n_regions).

        The diagonal is kept. The row and column of a missing region are empty. "edge_q" gives the
        q-value of each of the graph's edges, and no other entry.
        """
        from connectome_giss.results.convert import to_sparse

        return to_sparse(self, scan, measure)

    def to_networkx(self, scan: str) -> nx.Graph:
        """One scan's graph, whose nodes are the labels of the regions that it has.

        Edges hold ``partial_correlation``, ``precision``, ``q`` and ``weight``. The weight is
        the absolute partial correlation, because most graph algorithms need positive weights.
        """
        from connectome_giss.results.convert import to_networkx

        return to_networkx(self, scan)

    def features(
        self, scans: str | Iterable[str] | None = None, measure: str = "partial_correlation"
    ) -> Features:
        """The table for scikit-learn.

        Returns
        -------
        table : DataFrame of shape (n_scans, n_regions * (n_regions - 1) / 2)
            One float32 column for each pair of regions: 0 without an edge, NaN where the scan
            lacks a region. A large table is mapped from a temporary file.
        phenotypes : DataFrame with n_scans rows
            In the same order, with ``subject`` for grouped cross-validation.
        """
        from connectome_giss.results.features import feature_table

        return feature_table(self, scans, measure)

    def export(
        self,
        out: str | Path,
        format: str,
        scans: str | Iterable[str] | None = None,
        *,
        overwrite: bool = False,
    ) -> list[str]:
        """Write scans as "bids", "edges", "graphml" or "mat", and return their ids.

        `overwrite` replaces a file or an earlier export, but never a folder with other files.
        """
        from connectome_giss.results.export import export

        return export(self, Path(out), format, scans, overwrite)

    def compare(
        self,
        by: str,
        covariates: str | Sequence[str] = (),
        *,
        groups: Sequence[Any] | None = None,
        score: bool = False,
        scans: str | Iterable[str] | None = None,
        permutations: int = 5000,
        seed: int = 0,
    ) -> Comparison:
        """Test which edges differ between two groups of people, or follow a score.

        Parameters
        ----------
        by : str
            A column of `phenotypes` or `scans`.
        covariates : str or sequence of str
            Columns to adjust for.
        groups : pair, optional
            The values of `by` to compare, as first minus second. A list pools several values.
        score : bool
            Take `by` as a quantity even though it has only a few values.
        scans : str or iterable of str, optional
        permutations, seed : int
            The same seed gives the same p-values.

        Returns
        -------
        Comparison
            With ``table`` (a row for each pair of regions), ``summary()`` and ``save(out)``.
        """
        from connectome_giss.results.comparison import build_design, compare

        design = build_design(self, by, covariates, groups, score, scans)
        return compare(self, design, permutations, seed)

    def report(
        self, out: str | Path, comparison: Comparison | None = None, *, overwrite: bool = False
    ) -> Path:
        """Write one HTML page that works offline, with the result of `compare` if it is given.

        An earlier report at `out` is replaced; any other file only with `overwrite`.
        """
        from connectome_giss.results.report import write_report

        return write_report(self, Path(out), comparison, overwrite)

    def verify(self) -> storage.Verdict:
        """Check every stored result; see `connectome_giss.store.verify`."""
        return storage.verify(self.path)

    def withdraw(self, subject: str, undo: bool = False) -> list[str]:
        """Remove a person's results for good; see `connectome_giss.store.withdraw`."""
        return storage.withdraw(self.path, subject, undo)


def open_store(path: str | Path) -> Store:
    """Open the store that `run_cohort` or ``connectome-giss run`` wrote at `path`."""
    return Store(path)
