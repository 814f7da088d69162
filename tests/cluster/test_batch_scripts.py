"""The batch scripts' own decisions, with stand-ins for the scheduler and the launcher.

test_slurm.py and test_requeueing.py have the real ones.
"""

import signal
from pathlib import Path

import pytest
from click.testing import CliRunner

from fes_mpi.cli import main
from fes_mpi.cluster.batch_scripts import SCRIPTS, write_batch_script
from fes_mpi.cluster.stopping import StopSignals
from support import paid
from support.launch import environment, python_on, started
from support.programs import shell_script
from support.waiting import wait_for

LAUNCHER = 'printf "%s\\n" "$@" > arguments; eval "$JOB"'
STAND_INS = {
    "mpirun": LAUNCHER,
    "mpiexec": LAUNCHER,
    "scontrol": 'case $1 in show) printf "JobId=7\\n $FACTS";; *) echo "$@" > requeued;; esac',
    "qsub": 'echo "$@" > requeued',
}


def ends(ending, code):
    return f"echo {ending} new > out/.ending; exit {code}"


UNTIL_USR1 = f"trap '{ends('stopped', 75)}' USR1; touch ready; while :; do sleep 0.05; done"


@pytest.fixture(autouse=True)
def in_a_job(tmp_path, monkeypatch):
    for name, line in STAND_INS.items():
        shell_script(tmp_path / name, line)
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / ".ending").write_text("stopped earlier\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SLURM_JOB_ID", "7")


@pytest.fixture
def job(tmp_path):
    """Start a batch script whose run is a given line of shell."""

    def start(line, config="run.toml", script=None, **env):
        script = script or write_batch_script(tmp_path / config)
        env.update(JOB=line, SLURM_NTASKS="3", PATH=f"{tmp_path}:{environment()['PATH']}")
        return started(["bash", script], tmp_path, **env)

    return start


def requeued():
    return Path("requeued").read_text().strip() if Path("requeued").exists() else None


@pytest.mark.parametrize(
    ("line", "env", "status", "call"),
    [
        (ends("stopped", 75), {}, 75, "requeue 7"),
        (ends("stopped", 143), {}, 75, "requeue 7"),
        (ends("stopped", 0), {}, 75, "requeue 7"),
        (ends("stopped", 75), {"SLURM_RESTART_COUNT": "49"}, 75, "requeue 7"),
        (ends("stopped", 75), {"SLURM_RESTART_COUNT": "50"}, 75, None),
        (ends("stopped", 75), {"FACTS": "JobState=COMPLETING"}, 75, None),
        (
            ends("stopped", 75),
            {"SLURM_ARRAY_JOB_ID": "7", "SLURM_ARRAY_TASK_ID": "0"},
            75,
            "requeue 7_0",
        ),
        ("touch out/STOP; " + ends("stopped", 75), {}, 75, None),
        (ends("outage", 143), {}, 1, "requeue 7"),
        (ends("failed", 143), {}, 1, None),
        (ends("finished", 0), {"FACTS": "PreemptTime=12"}, 0, None),
        (ends("spent", 0), {}, 0, None),
        (ends("finished", 3), {}, 3, None),
        ("exit 1", {"FACTS": "PreemptTime=12"}, 75, "requeue 7"),
        ("exit 1", {"FACTS": "PreemptTime=None"}, 1, None),
        ("exit 0", {}, 0, None),
        ("exit 2", {}, 2, None),
        ("exit 75", {}, 75, None),
        ("kill -9 $$", {}, 137, None),
    ],
)
def test_the_runs_own_ending_decides_on_requeueing(tmp_path, line, env, status, call):
    env = {"PATH": f"{tmp_path}:{environment()['PATH']}", **env}
    with StopSignals():  # It puts this process's handlers back.
        result = CliRunner().invoke(main, ["batch", "--output=out", "sh", "-c", line], env=env)
    assert (result.exit_code, requeued()) == (status, call), result.output


@pytest.mark.parametrize(("stop_at", "call"), [(7, None), (8, "requeue 7")])
def test_a_job_that_finishes_no_call_is_not_requeued(tmp_path, stop_at, call):
    # The solver's calls are counted over all jobs, and the next job's first one checks it.
    paid.sample(tmp_path, paid.Paid(tmp_path, stop_at=6))
    command = python_on(0, *paid.arguments(tmp_path, {"stop_at": stop_at}))
    env = environment(PATH=f"{tmp_path}:{environment()['PATH']}")
    with StopSignals():
        result = CliRunner().invoke(main, ["batch", "--output=out", *command], env=env)
    assert (result.exit_code, requeued()) == (75, call), result.output
    assert ("finished no solver call" in result.output) == (call is None)


@pytest.mark.parametrize(
    ("number", "call"),
    [(signal.SIGUSR1, "requeue 7"), (signal.SIGUSR2, "requeue 7"), (signal.SIGTERM, None)],
)
def test_a_signal_is_passed_on_and_a_cancelled_job_does_not_requeue(job, tmp_path, number, call):
    with job(UNTIL_USR1) as script:
        wait_for((tmp_path / "ready").exists)
        script.send_signal(number)
        assert script.wait(60) == 75
    assert requeued() == call


def test_the_pbs_script_submits_itself_again_and_counts(job, tmp_path, monkeypatch):
    monkeypatch.delenv("SLURM_JOB_ID")
    (tmp_path / "nodes").write_text("a\na\nb\n")
    pbs = {"PBS_NODEFILE": "nodes", "PBS_O_WORKDIR": str(tmp_path), "FES_MPI_REQUEUES": "4"}
    with job(ends("stopped", 75), script=SCRIPTS / "job.pbs", **pbs) as script:
        assert script.wait(60) == 75
    assert (tmp_path / "arguments").read_text().startswith("-n\n3\nfes-mpi\nrun\n")
    assert requeued() == f"-v FES_MPI_REQUEUES=5 {tmp_path / 'job.pbs'}"


@pytest.mark.parametrize("name", ["my run.toml", "-a'$(touch x)\\1\n#SBATCH.toml"])
def test_the_name_of_the_config_stays_text(job, tmp_path, name):
    with job("exit 0", config=name) as script:
        assert script.wait(60) == 0
    assert (tmp_path / "arguments").read_text().endswith(f"\n--\n{name}\n")


def test_an_edited_script_is_not_overwritten(tmp_path):
    (tmp_path / "job.sbatch").write_text("mine")
    assert write_batch_script(tmp_path / "run.toml").read_text() == "mine"


def test_the_package_ships_the_top_level_scripts_and_they_end_alike():
    assert SCRIPTS.resolve() == Path(__file__).resolve().parents[2] / "slurm"
    scripts = list(SCRIPTS.glob("*.sbatch"))
    assert len(scripts) == 3
    assert len({script.read_text().split("Nothing to edit below")[1] for script in scripts}) == 1
