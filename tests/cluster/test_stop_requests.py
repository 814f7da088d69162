import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from fes_mpi.cluster import stopping
from fes_mpi.cluster.stopping import StopFile, StopSignals
from fes_mpi.core.errors import Interrupted
from support.waiting import wait_for


@pytest.mark.parametrize(
    ("number", "reason"),
    [
        (signal.SIGUSR1, "signal USR1"),
        (signal.SIGUSR2, "signal USR2"),
        (signal.SIGTERM, "signal TERM"),
        (signal.SIGINT, "Ctrl-C"),
    ],
)
def test_a_signal_becomes_a_reason_and_the_old_handler_returns(number, reason):
    before = signal.getsignal(number)
    with StopSignals() as signals:
        assert signals.reason is None
        signal.raise_signal(number)
        signal.raise_signal(signal.SIGTERM)
    assert signals.reason == reason
    assert signal.getsignal(number) is before


def test_a_solver_is_interrupted_once():
    with StopSignals() as signals:
        signals.raising = True
        with pytest.raises(Interrupted):
            signal.raise_signal(signal.SIGUSR1)
        signal.raise_signal(signal.SIGUSR1)


def test_a_second_ctrl_c_does_not_wait_but_an_echo_of_the_first_does(monkeypatch):
    with StopSignals():
        monkeypatch.setattr(stopping, "_ECHO_SECONDS", 3600)
        signal.raise_signal(signal.SIGINT)
        signal.raise_signal(signal.SIGINT)
        monkeypatch.setattr(stopping, "_ECHO_SECONDS", 0)
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)


def test_off_the_main_thread_handlers_are_left_alone():
    def handler_inside():
        with StopSignals():
            return signal.getsignal(signal.SIGTERM)

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(handler_inside).result() is signal.getsignal(signal.SIGTERM)


def test_a_stop_file_is_seen_and_stays(tmp_path):
    stop = StopFile(tmp_path)
    assert not stop.requested()
    (tmp_path / "STOP").touch()
    wait_for(stop.requested)
    assert (tmp_path / "STOP").exists()


@pytest.mark.parametrize(("restarts", "obeyed"), [("0", False), ("1", True)])
def test_an_old_stop_file_binds_only_a_requeued_job(
    tmp_path, monkeypatch, capsys, restarts, obeyed
):
    monkeypatch.setenv("SLURM_RESTART_COUNT", restarts)
    (tmp_path / "STOP").touch()
    stop = StopFile(tmp_path)
    stop.clear()
    assert stop.requested() == (tmp_path / "STOP").exists() == obeyed
    assert str(tmp_path / "STOP") in capsys.readouterr().err
