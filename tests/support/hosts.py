"""A small cluster of Linux namespaces, which needs root.

Each host has its own name, address, process ids, /dev/shm and `local` folder; all other files are
shared. The bridge between them is inside the login host and none has a route beyond it, so any
number of such clusters can exist side by side. The nodes are descendants of the login host's
first process, which ends when this process closes its input: nothing can outlive the tests.
"""

import contextlib
import os
import secrets
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from support.launch import environment, is_open_mpi, need
from support.waiting import wait_for

NETWORK = "10.213.0"
_NAMESPACES = ("--net", "--uts", "--ipc", "--mount", "--pid")
# The first process of a host. It tells its id as its parent sees it, and then reaps orphans.
_BOOT = """
set -e
read -r pid _ </proc/self/stat
hostname "$1"
ip link set lo up
mount -t proc proc /proc
mount -t tmpfs tmpfs /dev/shm
mount -t tmpfs tmpfs "$2/local"
mount --bind "$2/hosts" /etc/hosts
mount --bind "$2/nsswitch.conf" /etc/nsswitch.conf
echo "$pid"
cat
exit
"""
# What launchers use in place of ssh: options, a host, and words for its shell.
_REMOTE_SHELL = """#!/bin/bash
while [[ $1 == -* ]]; do shift; done
pid=$(cat {folder}/"$1".pid) || exit
shift
exec nsenter --target="$pid" {namespaces} sh -c "$*"
"""


class Hosts:
    """A login host and its `nodes`. `local` is a different folder on each, and their TMPDIR."""

    def __init__(self, folder, count):
        self.folder, self.local = folder, folder / "local"
        tag = secrets.token_hex(3)
        self.login, self.nodes = f"login{tag}", [f"node{tag}{chr(97 + n)}" for n in range(count)]
        names = [self.login, *self.nodes]
        self.addresses = {name: f"{NETWORK}.{n}" for n, name in enumerate(names, start=1)}
        self.pids = {}
        self.settings = {
            "TMPDIR": str(self.local),
            "OMPI_MCA_btl": "self,vader,tcp",
            # MPICH must use the bridge, whatever devices this machine has.
            "UCX_TLS": "self,sm,tcp",
            "FI_PROVIDER": "tcp",
        }

    def on(self, host, *command, cwd="/"):
        """The command that runs another on a host."""
        words = ["env", f"--chdir={cwd}", *(f"{k}={v}" for k, v in self.settings.items()), *command]
        for step in dict.fromkeys([host, self.login]):
            words = [need("nsenter"), f"--target={self.pids[step]}", *_NAMESPACES, *words]
        return [str(word) for word in words]

    def python_on(self, ranks, *arguments):
        """The command that runs Python on so many ranks of each node, from the login host."""
        shell = self.folder / "rsh"
        places = ",".join(f"{node}:{n}" for node, n in zip(self.nodes, ranks, strict=True) if n)
        if is_open_mpi():
            options = ["--host", places, "--mca", "plm_rsh_agent", shell]
            options += ["--mca", "plm_rsh_no_tree_spawn", "1"]
        else:
            options = ["-hosts", places, "-launcher", "rsh", "-launcher-exec", shell]
        launcher = [need("mpiexec"), *options, "-n", sum(ranks)]
        return self.on(self.login, *launcher, sys.executable, *arguments)

    def shell(self, host, line):
        """Run a line of shell on a host, and return what it prints."""
        command = self.on(host, "sh", "-ec", line)
        done = subprocess.run(
            command, env=environment(), capture_output=True, text=True, timeout=60
        )
        assert done.returncode == 0, done.stderr
        return done.stdout


@contextlib.contextmanager
def several_hosts(nodes=2):
    """Boot a login host and so many nodes; on the way out, end every process on them."""
    need("ip")
    unshare = [need("unshare"), *_NAMESPACES, "--fork", "--kill-child"]
    if os.geteuid() or subprocess.run([*unshare, "true"], capture_output=True).returncode:
        pytest.skip("needs root, on a system that allows namespaces")
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="hosts", dir="/tmp")))
        folder.chmod(0o755)
        hosts = Hosts(folder, nodes)
        _write_files(hosts)
        for name in hosts.addresses:
            boot = [*unshare, "bash", "-c", _BOOT, "boot", name, str(folder)]
            command = boot if name == hosts.login else hosts.on(hosts.login, *boot)
            hosts.pids[name] = stack.enter_context(_booted(command))
            (folder / f"{name}.pid").write_text(str(hosts.pids[name]))
        _connect(hosts)
        yield hosts


def _write_files(hosts):
    folder = hosts.folder
    hosts.local.mkdir()
    lines = ["127.0.0.1 localhost", *(f"{ip} {name}" for name, ip in hosts.addresses.items())]
    (folder / "hosts").write_text("\n".join(lines) + "\n")
    (folder / "nsswitch.conf").write_text("passwd: files\ngroup: files\nhosts: files\n")
    text = _REMOTE_SHELL.format(folder=shlex.quote(str(folder)), namespaces=" ".join(_NAMESPACES))
    (folder / "rsh").write_text(text)
    (folder / "rsh").chmod(0o755)


@contextlib.contextmanager
def _booted(command):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env=environment(), text=True, **pipes) as process:
        yield int(process.stdout.readline())


def _connect(hosts):
    def address(host, device):
        line = f"ip address add {hosts.addresses[host]}/24 dev {device}; ip link set {device} up"
        hosts.shell(host, line)

    hosts.shell(hosts.login, "ip link add switch type bridge")
    address(hosts.login, "switch")
    for node in hosts.nodes:
        cable = f"ip link add {node} type veth peer name eth0 netns {hosts.pids[node]}"
        hosts.shell(hosts.login, f"{cable}; ip link set {node} master switch up")
        address(node, "eth0")
    # MPI libraries pass over an interface that is not yet running.
    wait_for(lambda: all("state UP" in hosts.shell(n, "ip link show eth0") for n in hosts.nodes))
