"""The flags that choose a cluster. Their names are the fields of `ClusterOptions`."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

Command = TypeVar("Command", bound=Callable[..., Any])

_COUNT = {"type": int, "metavar": "N"}
_FILE = {"type": click.Path(dir_okay=False)}

_FLAGS: list[tuple[str, dict[str, Any], str]] = [
    ("--workers", _COUNT, "Worker processes on this machine.  [default: one per allotted CPU]"),
    ("--scheduler", {"metavar": "ADDRESS"}, "Use the running Dask scheduler at this address."),
    ("--scheduler-file", _FILE, "Use the running Dask scheduler that wrote this file."),
    ("--tls-ca-file", _FILE, "The certificate authority of that scheduler, as PEM."),
    ("--tls-cert", _FILE, "Your certificate for that scheduler, as PEM."),
    ("--tls-key", _FILE, "Its private key, unless the certificate's file holds it."),
    ("--slurm", {"is_flag": True}, "Start workers as Slurm jobs, as many as the work needs."),
    ("--slurm-partition", {"metavar": "NAME"}, "The partition to submit to."),
    ("--slurm-account", {"metavar": "NAME"}, "The account to charge."),
    ("--slurm-cores", _COUNT, "Cores for each job, with a worker on each.  [default: 4]"),
    ("--slurm-memory", {"metavar": "SIZE"}, "Memory for each job.  [default: 2G per core]"),
    ("--slurm-walltime", {"metavar": "TIME"}, "Time limit of each job.  [default: 00:30:00]"),
    ("--slurm-interface", {"metavar": "NAME"}, "The network that jobs reach us on, such as ib0."),
    ("--slurm-max-jobs", _COUNT, "The most jobs queued or running at once.  [default: 4]"),
    ("--dashboard", {"is_flag": True}, "Serve Dask's dashboard on this machine's loopback."),
]


def cluster_flags(command: Command) -> Command:
    """Add the cluster flags to a click command. One that is not given is None or False."""
    for name, kind, text in reversed(_FLAGS):
        command = click.option(name, help=text, **kind)(command)
    return command
