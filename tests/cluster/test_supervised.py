"""No signal is lost on its way to the launcher, whenever it comes."""

import os
import signal
import subprocess

import psutil
import pytest

from fes_mpi.cluster.stopping import StopSignals
from fes_mpi.cluster.supervised import Supervised
from support.waiting import wait_for

# It gives up by itself, with the code 0.
UNTIL_USR1 = "trap 'exit 75' USR1; touch ready; for i in $(seq 400); do sleep 0.05; done"


@pytest.fixture
def launcher(tmp_path, monkeypatch):
    """A launcher whose supervisor is warned before it has learned the launcher's id."""
    start = subprocess.Popen

    def slow_start(command):
        process = start(command, cwd=tmp_path)
        wait_for((tmp_path / "ready").exists)
        os.kill(os.getpid(), signal.SIGUSR1)
        return process

    monkeypatch.setattr(subprocess, "Popen", slow_start)
    with StopSignals():  # It puts this process's handlers back.
        yield Supervised(["sh", "-c", UNTIL_USR1])


def test_a_signal_while_the_launcher_starts(launcher):
    assert launcher.run() == 75
    assert launcher.warned


def test_a_wrappers_child_that_ends_during_the_search(ended_child, launcher, monkeypatch):
    monkeypatch.setattr(psutil.Process, "children", lambda _: [ended_child])
    assert launcher.run() == 75


@pytest.fixture
def ended_child():
    with subprocess.Popen(["true"]) as child:
        return psutil.Process(child.pid)
