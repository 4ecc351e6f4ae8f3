"""Release 1.0.0, taken from the repository's history, to run beside today's code."""

import subprocess
from pathlib import Path

COMMIT = "d8c0f95"
ROOT = Path(__file__).resolve().parents[2]


def unpack_first_release(parent: Path) -> Path:
    """Returns a folder in which Python, started there, imports that release."""
    folder = parent / "release"
    folder.mkdir()
    archive = subprocess.check_output(["git", "archive", COMMIT, "connectome_giss"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder
