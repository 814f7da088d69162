import math
import sys
import time

import psutil
import pytest

from fes_mpi.cluster.wall_time import parse_wall_time, seconds_left
from fes_mpi.core.errors import InputError

SPELLINGS = {
    "90": 5400,
    "90:00": 5400,
    " 2:03:00 ": 7380,
    "1-2": 93600,
    "1-2:03": 93780,
    "1-02:03:00": 93780,
    "0": math.inf,
    "unlimited": math.inf,
}


@pytest.mark.parametrize(("given", "seconds"), [*SPELLINGS.items(), ("1:30", 90), (90, 90)])
def test_spellings(given, seconds):
    assert parse_wall_time(given) == seconds


@pytest.mark.parametrize("given", ["", "2h", "1.5", "-5", "1:2:3:4", "1-", "9" * 400, 0, math.nan])
def test_what_is_no_time_is_refused_with_the_spellings(given):
    with pytest.raises(InputError, match="days-hours"):
        parse_wall_time(given)


def test_a_limit_counts_from_the_start_of_the_process_but_not_at_a_prompt(monkeypatch):
    assert seconds_left(None) is None
    age = time.time() - psutil.Process().create_time()
    assert 0 < seconds_left(10**6) <= 10**6 - age
    monkeypatch.setattr(sys, "ps1", ">>> ", raising=False)
    assert seconds_left(60) == 60


@pytest.fixture
def squeue(tmp_path, monkeypatch):
    """Be in job 7, where squeue is a given line of shell."""
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.setenv("PATH", str(tmp_path))

    def install(line):
        (tmp_path / "squeue").write_text(f"#!/bin/sh\n{line}\n")
        (tmp_path / "squeue").chmod(0o755)

    return install


def test_the_sooner_of_the_option_and_this_task_of_an_array_counts(squeue):
    squeue("echo 8 0:10; echo 7 1-00:00:05")
    assert seconds_left(None) == seconds_left("2-0") == 86405
    assert seconds_left("1:00:00") <= 3600


def test_without_squeue_the_end_time_serves_or_the_user_is_told(squeue, monkeypatch, capsys):
    squeue("exit 1")
    assert seconds_left(None) is None
    assert "Set wall_time" in capsys.readouterr().err
    assert seconds_left("1-0") > 0
    assert not capsys.readouterr().err
    monkeypatch.setenv("SLURM_JOB_END_TIME", str(int(time.time()) + 5000))
    assert 4000 < seconds_left(None) <= 5000
