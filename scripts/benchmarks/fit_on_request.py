"""For each file named on standard input, print the mean seconds of a default fit of its scans."""

import sys
import time

import numpy as np

from connectome_giss import GISS

for line in sys.stdin:
    scans = list(np.load(line.strip()).values())
    began = time.perf_counter()
    for series in scans:
        GISS().fit(series)
    print((time.perf_counter() - began) / len(scans), flush=True)
