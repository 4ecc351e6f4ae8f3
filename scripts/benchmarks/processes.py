"""Running the real command, and watching its processes."""

import shutil
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import psutil


@dataclass
class Watched:
    seconds: float = 0.0
    peak: dict[int, int] = field(default_factory=dict)  # Bytes, by process id.
    cpu: dict[int, float] = field(default_factory=dict)
    started: dict[int, float] = field(default_factory=dict)

    def by_role(self, workers: int) -> tuple[list[int], list[int]]:
        """The client, host and scheduler; and then the workers, which start last."""
        lasting = [pid for pid in self.peak if self.cpu[pid] > 0]
        order = sorted(lasting, key=lambda pid: (self.started[pid], pid))
        return order[:-workers], order[-workers:]


def run_arguments(scans: Path, out: Path, *flags: object) -> list[str]:
    return [
        sys.executable,
        "-m",
        "connectome_giss",
        *map(str, ("run", scans, "--out", out, *flags)),
    ]


def seconds_of(command: list[str], environment: dict[str, str] | None = None) -> float:
    start = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True, env=environment)
    return time.perf_counter() - start


def watch(command: list[str]) -> Watched:
    """Run a command, and sample the peak memory (Linux's VmHWM) and CPU time of its processes."""
    watched, start = Watched(), time.perf_counter()
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with psutil.Popen(command, **quiet) as running:
        while running.poll() is None:
            with suppress(psutil.Error, OSError, IndexError):
                for process in (running, *running.children(recursive=True)):
                    status = Path(f"/proc/{process.pid}/status").read_text()
                    peak = int(status.split("VmHWM:")[1].split()[0]) * 1024
                    watched.started[process.pid] = process.create_time()
                    watched.cpu[process.pid] = sum(process.cpu_times()[:2])
                    watched.peak[process.pid] = peak
            time.sleep(0.1)
    if running.returncode:
        raise subprocess.CalledProcessError(running.returncode, command)
    watched.seconds = time.perf_counter() - start
    return watched


def copy_cohort(data: Path, folder: Path, count: int) -> Path:
    """The ADHD-200 scans, 172 x 116, over and over under new names, as links."""
    originals = sorted(data.glob("adhd200_aal/sub-*.tsv"))
    folder.mkdir()
    paths = [folder / f"sub-{number:06d}_timeseries.tsv" for number in range(count)]
    for number, path in enumerate(paths):
        if number < len(originals):
            shutil.copy(originals[number], path)
        else:
            path.hardlink_to(paths[number % len(originals)])
    return folder
