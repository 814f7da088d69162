"""A solver slow enough for the journal, which logs what it is paid for. As a script, an MPI job.

The script takes a folder, and the arguments of `Paid` and of `sample` as JSON.
"""

import hashlib
import json
import os
import signal
import socket
import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np

import fes_mpi as fes
from support import toy

#: Seconds of a call that is journalled, and of one that is shared out too.
KEPT, SHARED = 0.002, 0.06


class Paid:
    """The toy solver. It fails above `fails_above`, and sends itself `stop` in call `stop_at`.

    Calls are counted over all ranks and jobs. Those of the `slow` worker take four times as long,
    and from call `out_at` on, those of worker `out` fail. Call `hold_at` waits for a file to go.
    """

    def __init__(self, home, nap=KEPT, **troubles):
        self._log, self._nap, self._troubles = Path(home, "paid"), nap, troubles
        self._log.touch()
        self._worker = 0

    def setup(self, context):
        self._worker = context.worker

    def __call__(self, p):
        trouble, number = self._troubles.get, len(self.lines()) + 1
        if number >= trouble("stop_at", sys.maxsize) and trouble("on") in (
            None,
            socket.gethostname(),
        ):
            os.kill(os.getpid(), getattr(signal, trouble("stop", "SIGTERM")))
        while number == trouble("hold_at") and self._log.with_name("hold").exists():
            time.sleep(0.01)
        if self._worker == trouble("out") and number >= trouble("out_at"):
            raise fes.SolverError("no licence")
        time.sleep(self._nap * (4 if self._worker == trouble("slow") else 1))
        name = hashlib.sha256(np.r_[p["a"], p["u"], p["v"]]).hexdigest()
        with self._log.open("a") as log:
            log.write(f"{name[:16]} {self._worker}\n")
        if p["a"] > trouble("fails_above", 9):
            raise fes.SolverError("too large", cause="large")
        return trouble("factor", 1) * toy.forward(p)

    def lines(self):
        return [line.split() for line in self._log.read_text().splitlines()]

    @property
    def calls(self):
        return len(self.lines())

    def by_worker(self):
        return Counter(int(worker) for _, worker in self.lines())


def sample(home, solver, **options):
    defaults = {"walkers": 8, "modes": 1, "seed": 1, "progress": False}
    if options.get("method") != "informed":
        defaults |= {"warmup": 4, "iterations": 6}
    problem = toy.problem(solver, vectorized=False, sd=0.15)
    return fes.sample(problem, Path(home, "out"), **defaults | options)


def unbroken(home, troubles=None, **options):
    """The digest of a run whose solver is too quick for a journal, and its calls."""
    (home := Path(home, "unbroken")).mkdir()
    solver = Paid(home, 0, **troubles or {})
    return toy.digest(sample(home, solver, **options)), solver


def arguments(home, troubles, **options):
    """Those of Python that run this script."""
    return __file__, str(home), json.dumps(troubles), json.dumps(options)


if __name__ == "__main__":
    home, troubles, options = sys.argv[1], *map(json.loads, sys.argv[2:])
    sample(home, Paid(home, **troubles), **options)
