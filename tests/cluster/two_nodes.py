"""A real Slurm with a login node and two compute nodes, each in namespaces of its own.

The nodes share this machine's files, and a network that exists only among them.
"""

import os
import pwd
import shlex
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psutil

from tests.support import ROOT, wait_until

ADDRESSES = {"login": "10.77.0.1", "n1": "10.77.0.11", "n2": "10.77.0.12"}
UNSHARE = ["unshare", "--net", "--uts", "--mount", "--pid", "--mount-proc", "--kill-child"]
TOOLS = ("unshare", "nsenter", "setpriv", "ip", "munged", "slurmctld", "slurmd")
COMPILED = ROOT / "connectome_giss/solvers/__pycache__"
SETTINGS = """
ClusterName=two
SlurmUser=root
SlurmctldHost=login
AuthInfo=socket={run}/munge.socket
StateSaveLocation={run}/state
SlurmdSpoolDir={run}/%n
SlurmctldPidFile={run}/slurmctld.pid
SlurmdPidFile={run}/%n.pid
SlurmctldLogFile={run}/slurmctld.log
SlurmdLogFile={run}/%n.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SchedulerParameters=batch_sched_delay=0,sched_interval=1
KillWait=2
MessageTimeout=3
SlurmdTimeout=10
ReturnToService=2
SlurmdParameters=config_overrides
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
NodeName=n[1-2] CPUs=1 RealMemory=4096
PartitionName=main Nodes=n[1-2] Default=YES
"""


def why_impossible():
    if missing := [tool for tool in TOOLS if not shutil.which(tool)]:
        return f"a Slurm of several nodes needs {', '.join(missing)}"
    if os.geteuid() or subprocess.run([*UNSHARE, "true"], capture_output=True).returncode:
        return "network namespaces cannot be made here: that needs root, and its capabilities"
    return None


class Site:
    def __init__(self, folder):
        self.folder, self.home, self.user = folder, folder / "home", pwd.getpwnam("nobody")
        self.pids = {}
        self.environment = {"PATH": os.environ["PATH"], "SLURM_CONF": f"{folder}/slurm.conf"}

    def as_root(self, node, script):
        done = subprocess.run(
            [*self._enter(node), "sh", "-ec", script],
            env=self.environment,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    def as_user(self, *command, log):
        """Start a command on the login node, with no privileges."""
        ids = [f"--reuid={self.user.pw_uid}", f"--regid={self.user.pw_gid}", "--clear-groups"]
        environment = self.environment | {
            "HOME": str(self.home),
            "CONNECTOME_GISS_PYTHON": sys.executable,
            "DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "12s",
        }
        # The last bits of a product depend on which of its kernels OpenBLAS is told to use.
        environment |= {k: v for k, v in os.environ.items() if k.startswith("OPENBLAS_")}
        inside = ["setpriv", *ids, "env", "-C", self.home, *command]
        with log.open("ab") as file:
            return subprocess.Popen(
                [*self._enter("login"), *inside], env=environment, stdout=file, stderr=file
            )

    def cut_off(self, node):
        self.as_root("login", f"ip link set {node} down")

    def await_idle_nodes(self):
        wait_until(lambda: self.as_root("login", "sinfo -h -o '%D %t' || true") == "2 idle")

    def _enter(self, node):
        return ["nsenter", f"--target={self.pids[node]}", "--net", "--uts", "--mount", "--pid"]


@contextmanager
def two_nodes():
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        site, run = Site(folder), folder / "run"
        folder.chmod(0o755)
        for each in (site.home, *(run / name for name in ("state", "n1", "n2"))):
            each.mkdir(parents=True)
        (folder / "slurm.conf").write_text(SETTINGS.format(run=run))
        names = {"localhost": "127.0.0.1", **ADDRESSES}
        (folder / "hosts").write_text("".join(f"{ip} {name}\n" for name, ip in names.items()))
        shutil.copytree(COMPILED, folder / "compiled")  # Or the user's workers would compile anew.
        for path in (site.home, folder / "compiled"):
            os.chown(path, site.user.pw_uid, site.user.pw_gid)
        for node in ADDRESSES:
            site.pids[node] = stack.enter_context(_namespaces())
            site.as_root(node, _files_of(node, folder))
        _wire(site)
        site.as_root(
            "login",
            f"(umask 077; head -c 256 /dev/urandom > {run}/munge.key)\n"
            f"munged --socket={run}/munge.socket --key-file={run}/munge.key "
            f"--seed-file={run}/seed --pid-file={run}/munged.pid --log-file={run}/munged.log\n"
            "slurmctld",
        )
        for node in ("n1", "n2"):
            site.as_root(node, "slurmd")
        site.await_idle_nodes()
        yield site


@contextmanager
def _namespaces():
    """The id of their first process, whose end is that of all the others."""
    reaping = ["bash", "-c", "echo; while :; do sleep 1; done"]
    with subprocess.Popen([*UNSHARE, *reaping], stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        (first,) = psutil.Process(holder.pid).children()
        try:
            yield first.pid
        finally:
            first.kill()


def _files_of(node, folder):
    """Its name and hosts, and a way for the user to reach a Python that lies in root's home."""
    needed = sorted({Path(sys.base_prefix), Path(sys.prefix), ROOT})
    closed = {
        path: next((up for up in reversed(path.parents) if not up.stat().st_mode & 1), None)
        for path in needed
    }
    hidden = [(path, folder / f"{node}-{k}") for k, path in enumerate(needed) if closed[path]]
    commands = [["hostname", node], ["mount", "--bind", folder / "hosts", "/etc/hosts"]]
    for path, aside in hidden:
        commands += [["mkdir", aside], ["mount", "--bind", path, aside]]
    commands += [["mount", "-t", "tmpfs", "empty", up] for up in set(closed.values()) if up]
    for path, aside in hidden:
        commands += [["mkdir", "-p", path], ["mount", "--bind", aside, path]]
    commands.append(["mount", "--bind", folder / "compiled", COMPILED])
    return "\n".join(shlex.join(map(str, command)) for command in commands)


def _wire(site):
    site.as_root("login", "ip link add eth0 type bridge")
    for node in ("n1", "n2"):
        ends = ["name", node, "netns", site.pids["login"], "type", "veth"]
        ends += ["peer", "name", "eth0", "netns", site.pids[node]]
        subprocess.run(["ip", "link", "add", *map(str, ends)], check=True)
        site.as_root("login", f"ip link set {node} master eth0 up")
    for node, address in ADDRESSES.items():
        site.as_root(
            node, f"ip address add {address}/24 dev eth0; ip link set eth0 up; ip link set lo up"
        )
