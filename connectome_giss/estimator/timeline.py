"""A series laid out in time, calmed and whitened for testing edges, and how much data it is.

Whatever is done here is done alike to every region, so it leaves the graph as it was.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from connectome_giss.arrays import Bools, Floats, Ints

MOST_LAGS = 128
# A frame with more than so many times the usual variance is scaled down, and far past it dropped.
LOUD, DROPPED = 2.0, 2.5
# Whitening stops at this share of the typical power. Below it lies what a filter left behind.
FLOOR = 0.05
SHORTEST_WHITENED = 24


@dataclass(frozen=True)
class Timeline:
    values: Floats  # (time, regions), with zeros where there is no frame.
    present: Bools

    @classmethod
    def of(cls, series: Floats, times: Ints | None) -> "Timeline":
        """From a standardised series, with each frame's place in time."""
        if times is None or times[-1] - times[0] < len(times):
            return cls(series, np.ones(len(series), dtype=bool)).calmed()
        # A long gap says no more than a shorter one.
        places = np.cumsum(np.minimum(np.diff(times, prepend=times[0]), 32))
        values, present = (
            np.zeros((places[-1] + 1, series.shape[1])),
            np.zeros(places[-1] + 1, bool),
        )
        values[places], present[places] = series, True
        return cls(values, present).calmed()

    def calmed(self) -> "Timeline":
        """Keep a few loud frames, such as those of a head movement, from deciding for all."""
        p = self.values.shape[1]
        mean = self.values.mean(axis=1)
        variance = np.einsum("ij,ij->i", self.values, self.values) / p - mean**2
        usual = [_middle(each[self.present]) + 1e-12 for each in (variance, mean**2)]
        # The mean of a frame is one number, and so varies far more by chance than its variance.
        loudness = np.maximum(
            variance / (usual[0] * max(LOUD, 1 + 8 / np.sqrt(p - 1))),
            mean**2 / (20 * (usual[1] + usual[0] / p)),
        )
        present = self.present & (loudness < DROPPED)
        if loudness.max() <= 1 or 4 * present.sum() < 3 * self.present.sum():
            return self
        values = self.values * (present / np.maximum(loudness, 1))[:, None]
        values -= present[:, None] * (values.sum(axis=0) / present.sum())
        return Timeline(values, present)

    def whitened(self) -> "Timeline":
        """Even out the regions' mean spectrum, so that the frames say more that is new."""
        n = len(self.values)
        spectrum = np.fft.rfft(self._bridged(), axis=0)
        power = np.mean(spectrum.real**2 + spectrum.imag**2, axis=1)[1:]
        window = np.ones(max(3, n // 100) | 1)
        power = np.convolve(power, window, "same") / np.convolve(power * 0 + 1, window, "same")
        gain = np.append(0, (power + FLOOR * (power @ power) / power.sum()) ** -0.5)
        values = np.fft.irfft(spectrum * gain[:, None], n, axis=0)
        values[~self.present] = 0
        values /= np.sqrt(np.einsum("ij,ij->j", values, values) / n + 1e-300)
        return Timeline(values, self.present).calmed()

    def correlation(self) -> Floats:
        unit = self.values / np.sqrt(np.einsum("ij,ij->j", self.values, self.values) + 1e-300)
        return unit.T @ unit

    def lags(self) -> tuple[Floats, float]:
        """Autocorrelations, so weighted that two regions' give Bartlett's variance as a product.

        Returns them, of shape (lags, regions), and the share of all lags that they are.
        """
        n = len(self.values)
        spectrum = np.fft.rfft(np.column_stack([self.present, self.values]), axis=0)
        sums = _cosines(n) @ (spectrum.real**2 + spectrum.imag**2)
        pairs, lag = np.maximum(sums[:, 0], self.present.sum() / 4), np.arange(len(sums))
        both_ways = np.where((lag == 0) | (2 * lag == n), 1, 2)
        weighted = sums[:, 1:] / (sums[0, 1:] + 1e-300) * np.sqrt(both_ways / pairs)[:, None]
        return weighted, both_ways.sum() / n

    def _bridged(self) -> Floats:
        if self.present.all():
            return self.values
        kept, gaps = np.flatnonzero(self.present), np.flatnonzero(~self.present)
        after = np.searchsorted(kept, gaps)
        before, after = kept[np.maximum(after - 1, 0)], kept[np.minimum(after, len(kept) - 1)]
        share = ((gaps - before) / np.maximum(after - before, 1)).clip(0, 1)[:, None]
        values = self.values.copy()
        values[gaps] = (1 - share) * values[before] + share * values[after]
        return values


def _middle(values: Floats) -> float:
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


@lru_cache(maxsize=8)
def _cosines(n: int) -> Floats:
    """From a periodogram to the first sums of lagged products, taken round a circle."""
    lag, frequency = np.arange(min(n // 2, MOST_LAGS) + 1), np.arange(n // 2 + 1)
    twice = np.where((frequency == 0) | (2 * frequency == n), 1, 2)
    return np.cos(2 * np.pi / n * np.outer(lag, frequency)) * twice / n
