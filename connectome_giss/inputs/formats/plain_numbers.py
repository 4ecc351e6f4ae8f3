"""Lines that hold nothing but numbers, read quickly."""

from contextlib import suppress

import numpy as np

from connectome_giss.arrays import Floats

_NEWLINE = ord("\n")
_MOST_BYTES = 2**31 - 1  # Arrow's offsets have 32 bits.


def read_numbers(lines: list[str], delimiter: str | None) -> Floats:
    """Shape (lines, cells). With no delimiter, any spaces separate. Raises ValueError if unfit."""
    with suppress(ValueError):  # As for cells that are padded with spaces.
        return _by_arrow(lines, delimiter or ("\t" if "\t" in lines[0] else " "))
    return np.loadtxt(lines, delimiter=delimiter, comments=None, ndmin=2)


def _by_arrow(lines: list[str], delimiter: str) -> Floats:
    """Arrow gives the same numbers as NumPy in a quarter of the time, if they are one column."""
    import pyarrow as pa

    text = "\n".join([*lines, ""]).encode("ascii")
    characters, width = np.frombuffer(text, np.uint8), lines[0].count(delimiter) + 1
    ends = np.flatnonzero((characters == ord(delimiter)) | (characters == _NEWLINE))
    is_even = (
        len(ends) == len(lines) * width and (characters[ends[width - 1 :: width]] == _NEWLINE).all()
    )
    if not is_even or len(text) > _MOST_BYTES or b"(" in text:  # Arrow would take "nan(text)".
        raise ValueError("not a plain table")
    offsets = np.append(0, ends - np.arange(len(ends))).astype(np.int32)
    cells = text.translate(None, f"{delimiter}\n".encode())
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(cells)]
    numbers = pa.Array.from_buffers(pa.string(), len(ends), buffers).cast(pa.float64())
    return np.frombuffer(numbers.buffers()[1], count=len(ends)).reshape(-1, width).copy()
