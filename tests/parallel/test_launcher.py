import os

import pytest

from fes_mpi.core.errors import InputError
from fes_mpi.parallel.launcher import check_launcher, transport_for_srun, warn_of_bare_srun


@pytest.fixture
def variables(request, monkeypatch):
    for name in [name for name in os.environ if name.startswith(("PMI_", "PMIX_"))]:
        monkeypatch.delenv(name)
    for setting in request.param.split():
        monkeypatch.setenv(*setting.split("="))


@pytest.mark.parametrize(
    ("variables", "remedy"),
    [
        ("OMPI_COMM_WORLD_SIZE=4", "mpiexec of the MPI library"),
        ("PMI_SIZE=4", "mpiexec of the MPI library"),
        ("SLURM_STEP_NUM_TASKS=4", "srun --mpi=pmix"),
        ("SLURM_STEP_NUM_TASKS=4 PMI_SIZE=4 PMI_JOBID=1.0", "srun --mpi=pmix"),
    ],
    indirect=["variables"],
)
def test_processes_that_are_each_alone_are_refused(variables, remedy):
    check_launcher(4)
    with pytest.raises(InputError, match=f"started 4 processes.*{remedy}"):
        check_launcher(1)


@pytest.mark.parametrize(
    "variables",
    [
        pytest.param("SLURM_NTASKS=4", id="plain python in a batch script"),
        pytest.param("SLURM_STEP_NUM_TASKS=4 SLURM_PTY_PORT=1", id="interactive shell"),
        pytest.param("SLURM_STEP_NUM_TASKS=4 OMPI_COMM_WORLD_SIZE=1", id="mpirun -n 1 in a step"),
        pytest.param("PMI_SIZE=1", id="one rank"),
    ],
    indirect=True,
)
def test_a_process_that_is_meant_to_be_alone_passes(variables):
    assert check_launcher(1) is None


@pytest.mark.parametrize(
    ("variables", "warned"),
    [
        ("SLURM_STEP_NUM_TASKS=2 SLURM_PROCID=0", True),
        ("SLURM_STEP_NUM_TASKS=2 SLURM_PROCID=1", False),
        ("SLURM_STEP_NUM_TASKS=2 SLURM_PROCID=0 PMIX_RANK=0", False),
        ("SLURM_NTASKS=2 SLURM_PROCID=0", False),
    ],
    indirect=["variables"],
)
def test_the_first_task_of_a_bare_srun_names_the_remedy(variables, warned, capsys):
    warn_of_bare_srun()
    assert ("--mpi=pmix" in capsys.readouterr().err) == warned


PMI2 = "SLURM_STEP_NUM_TASKS=4 PMI_SIZE=4 PMI_JOBID=1.0"


@pytest.mark.parametrize(
    ("variables", "wheels", "during", "after"),
    [
        (PMI2, ["mpich"], "ofi", None),
        (PMI2, [], None, None),
        (f"{PMI2} MPICH_CH4_NETMOD=ucx", ["mpich"], "ucx", "ucx"),
        (f"{PMI2} MPI4PY_LIBMPI=/site/libmpi.so", ["mpich"], None, None),
        ("PMI_SIZE=4", ["mpich"], None, None),
    ],
    indirect=["variables"],
)
def test_only_the_wheel_under_srun_is_given_a_transport(
    monkeypatch, variables, wheels, during, after
):
    monkeypatch.setattr("importlib.metadata.distributions", lambda name: wheels)
    with transport_for_srun():
        assert os.environ.get("MPICH_CH4_NETMOD") == during
    assert os.environ.get("MPICH_CH4_NETMOD") == after
