"""A small user's project, whose solver can be held at a chosen call, and its `fes-mpi run`."""

import contextlib
import json

import h5py
import numpy as np
import psutil

import fes_mpi as fes
from support.launch import python_on, started
from support.waiting import wait_for

STOPPED = 75
SETTINGS = {"walkers": 8, "modes": 2, "warmup": 20, "iterations": 30, "seed": 4}
# Counted from 0 over all ranks; an iteration makes 16 calls.
IN_START, IN_WARMUP, IN_SAMPLING = 3, 100, 600
FORWARD = {
    "function": 'function = "model.py:solve"',
    "command": 'command = ["./solver.sh"]',
    "srun": 'command = ["srun", "--mpi=none", "-n1", "./solver.sh"]',
}
CONFIG = """
[parameters.path]
field = "brownian_motion"
times = [1, 2, 3, 4, 5, 6]

[parameters.c]
distribution = "norm"

[forward]
{forward}

[likelihood]
data = [0.5, 1.0, 0.2, -0.4, 0.1, 0.9]
sd = 0.5

[sample]
{settings}
"""
# Both solvers count calls in the file "calls". From call HOLD_AT on, they wait while there is a
# file "hold", and leave their rank's process id in the name of a file "held-*". The function fails
# after call OUT_AT on the host OUT_ON.
MODEL = """
import os, pathlib, socket, time
import fes_mpi

HERE = pathlib.Path(__file__).parent

def solve(parameters):
    with open(HERE / "calls", "ab") as calls:
        calls.write(b"\\n")
        number = calls.tell()
    while number > int(os.environ.get("HOLD_AT", 10**9)) and (HERE / "hold").exists():
        (HERE / f"held-{os.getpid()}").touch()
        time.sleep(0.05)
    if socket.gethostname() == os.environ.get("OUT_ON") and number > int(os.environ["OUT_AT"]):
        raise fes_mpi.SolverError("no licence")
    return parameters["path"] + parameters["c"]
"""
SOLVER = """#!/bin/sh
here=$(dirname "$0")
echo >> "$here/calls"
while [ -n "$HOLD_AT" ] && [ -e "$here/hold" ] && [ $(wc -c < "$here/calls") -gt "$HOLD_AT" ]; do
    touch "$here/held-$PPID"
    sleep 0.05
done
exec awk 'NR == 1 { c = $1; next } { printf "%.17g\\n", $1 + c }' c.txt path.txt > output.txt
"""


class Project:
    """A folder with run.toml and its solver. The run goes to `output`."""

    def __init__(self, folder, solver="function", output=None, **settings):
        folder.mkdir(exist_ok=True)
        self.folder = folder
        self.config = folder / "run.toml"
        self.output = output or folder / "out"
        lines = [f"{key} = {json.dumps(value)}" for key, value in (SETTINGS | settings).items()]
        self.config.write_text(CONFIG.format(forward=FORWARD[solver], settings="\n".join(lines)))
        (folder / "model.py").write_text(MODEL)
        (folder / "solver.sh").write_text(SOLVER)
        (folder / "solver.sh").chmod(0o755)

    def command(self, ranks, *options):
        arguments = ("run", self.config, "--output", self.output, *options)
        return python_on(ranks, "-m", "fes_mpi", *arguments)

    def across(self, hosts, ranks, **env):
        """A live job with so many ranks on each of the test hosts' nodes."""
        arguments = ("-m", "fes_mpi", "run", self.config, "--output", self.output)
        return started(hosts.python_on(ranks, *arguments), **env)

    def run(self, ranks, *options, status=0, prefix=()):
        """Run to the end, check the exit code, and return all that was printed."""
        with started([*prefix, *self.command(ranks, *options)]) as job:
            return finish(job, status)

    def hold(self):
        """Make the solver wait at call HOLD_AT, counted from now."""
        for path in [*self.folder.glob("held-*"), self.folder / "calls"]:
            path.unlink(missing_ok=True)
        (self.folder / "hold").touch()

    def held_ranks(self):
        """The process ids of the ranks whose solver is waiting."""
        return [int(path.name.removeprefix("held-")) for path in self.folder.glob("held-*")]

    def release(self):
        (self.folder / "hold").unlink()

    @contextlib.contextmanager
    def held(self, ranks, call, *options, prefix=()):
        """A live job, whose solver is in the middle of a call."""
        self.hold()
        with started([*prefix, *self.command(ranks, *options)], HOLD_AT=str(call)) as job:
            wait_for(lambda: self.held_ranks() or job.poll() is not None)
            assert job.poll() is None, "".join(job.communicate())
            yield job

    def submit_held(self, slurm, script, call, *options, **env):
        """The id of a SLURM job of two tasks, whose solver is in the middle of a call."""
        self.hold()
        job = slurm.submit(
            script, "--ntasks=2", *options, cwd=self.folder, HOLD_AT=str(call), **env
        )
        wait_for(self.held_ranks, explain=lambda: slurm.log(job))
        return job


def ranks_of(job):
    """The processes of a job's ranks."""
    launcher = psutil.Process(job.pid)
    ranks = []
    for process in launcher.children(recursive=True):
        with contextlib.suppress(psutil.NoSuchProcess):
            if process.cmdline()[1:3] == ["-m", "fes_mpi"] and process.parent() not in ranks:
                ranks.append(process)
    return ranks


def finish(job, status):
    """Wait for a job, check its exit code, and return all that it printed."""
    printed = "".join(job.communicate(timeout=120))
    assert job.returncode == status, printed
    assert "Traceback" not in printed, printed
    return printed


def read_chain(folder):
    """Every stored series of a run, by key."""
    stored = fes.open_run(folder).stored
    return {key: stored.series(key).read() for key in stored.keys}


def read_plainly(folder, keys):
    """The same as any HDF5 tool would get from chain.h5."""
    with h5py.File(folder / "chain.h5") as file:
        return {key: file[key][...] for key in keys}


def draws_in(chain):
    return len(chain["log_likelihood"])


def assert_prefix(chain, whole):
    """Every series is the start of the whole chain's, bit for bit, and all are equally long."""
    assert chain.keys() == whole.keys()
    for key, values in chain.items():
        np.testing.assert_array_equal(values, whole[key][: draws_in(chain)], err_msg=key)


def assert_same_chain(folder, whole, extended=False):
    """The run in `folder` is `whole`; if it was `extended`, it begins with that."""
    chain = read_chain(folder)
    assert draws_in(whole) > 0
    assert extended or draws_in(chain) == draws_in(whole)
    assert_prefix(whole, chain)


def segment_bytes(folder):
    """The contents of each segment that the run keeps, by name."""
    contents = {}
    for path in (folder / "segments").glob("*.h5"):
        with contextlib.suppress(FileNotFoundError):  # A live job has removed it.
            contents[path.name] = path.read_bytes()
    return contents


def assert_kept(committed, folder):
    """The run has come at least as far as the `segment_bytes` of before, and changed none."""
    segments = segment_bytes(folder)
    assert max(segments, default="") >= max(committed, default=""), "a checkpoint went missing"
    assert all(segments[name] == committed[name] for name in segments.keys() & committed.keys())
