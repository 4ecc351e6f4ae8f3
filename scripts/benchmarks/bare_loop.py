"""The same reading, fitting and writing on one core, with no Dask and no safeguards.

python bare_loop.py SCANS OUT prints the seconds that each step took, as JSON.
"""

import json
import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np

from connectome_giss.estimator.fitting import fit
from connectome_giss.estimator.sample import Sample
from connectome_giss.estimator.settings import Settings
from connectome_giss.store import Staging


def main(scans: Path, out: Path) -> None:
    out.mkdir()
    seconds: Counter[str] = Counter()
    settings = Settings()
    fit(Sample.of_series(np.random.default_rng(0).random((9, 3)), True), settings)
    for path in sorted(scans.iterdir()):
        start = time.perf_counter()
        series = np.loadtxt(path, skiprows=1)
        read = time.perf_counter()
        sample = Sample.of_series(series, True)
        result, evidence = fit(sample, settings)
        added = {"edge_q": evidence.matrix(sample.p), "correlation": sample.correlation()}
        fitted = time.perf_counter()
        for name, content in Staging.pack(vars(result) | added).items():
            (out / f"{path.stem}.{name}").write_bytes(content)
        written = time.perf_counter()
        seconds.update(reading=read - start, solving=fitted - read, writing=written - fitted)
    print(json.dumps(seconds))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
