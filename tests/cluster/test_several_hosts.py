"""Jobs whose ranks are on different hosts, under the MPI library's own launcher."""

import pytest

import fes_mpi as fes
from support.jobs import IN_SAMPLING, Project, assert_same_chain, finish
from support.launch import started

pytestmark = [pytest.mark.slow, pytest.mark.hosts, pytest.mark.each_mpi]


def test_the_hosts_share_no_names_or_local_files_and_have_no_way_out(hosts):
    first, second = hosts.nodes
    assert hosts.shell(first, f"hostname; touch {hosts.local}/mine").strip() == first
    assert "mine" not in hosts.shell(second, f"ls {hosts.local}")
    assert not list(hosts.local.iterdir())
    for host in hosts.addresses:
        (route,) = hosts.shell(host, "ip route").splitlines()
        assert not route.startswith("default")


def test_a_solver_that_breaks_on_one_host_leaves_nothing_in_the_chain(hosts, tmp_path, unbroken):
    project = Project(tmp_path, checkpoint_every=0.2)
    with project.across(hosts, (1, 2), OUT_ON=hosts.nodes[1], OUT_AT=str(IN_SAMPLING)) as job:
        printed = finish(job, 1)
    assert printed.count(f"outage on {hosts.nodes[1]}") == 1
    assert "no licence" in printed
    run = fes.open_run(project.output)
    assert run.iterations < 30
    assert run.solver_calls > IN_SAMPLING / 2
    assert not run.failures

    with project.across(hosts, (1, 1)) as job:
        finish(job, 0)
    assert_same_chain(project.output, unbroken)


def test_a_folder_that_the_hosts_do_not_share_is_refused(hosts, tmp_path):
    project = Project(tmp_path, output=hosts.local / "out")
    with project.across(hosts, (1, 1)) as job:
        assert finish(job, 2).count(f"is not shared: {hosts.nodes[1]} does not see") == 1
    left = hosts.shell(hosts.nodes[0], f"ls -A {hosts.local}").split()
    assert not [name for name in left if name == "out" or name.startswith(".fes-mpi")]


def test_a_config_that_fails_on_one_host_ends_the_job(hosts, tmp_path):
    project = Project(tmp_path)
    with (tmp_path / "model.py").open("a") as model:
        model.write(f"assert socket.gethostname() != {hosts.nodes[1]!r}, 'no mesh here'\n")
    with project.across(hosts, (1, 1)) as job:
        printed = "".join(job.communicate(timeout=120))
    assert job.returncode
    assert "no mesh here" in printed


def test_a_nested_mpiexec_stays_on_its_node_under_pbs(hosts, tmp_path):
    (tmp_path / "nodes").write_text(f"{hosts.nodes[0]}\n")
    line = f'test "$(hostname)" = {hosts.nodes[1]} && echo 7 > output.txt'
    command = ["mpiexec", "-n", "1", "sh", "-c", line]
    code = f"import fes_mpi; print(fes_mpi.CommandSolver({command})({{'c': 0.0}}))"
    pbs = {"PBS_NODEFILE": str(tmp_path / "nodes"), "PBS_ENVIRONMENT": "PBS_BATCH"}
    with started(hosts.on(hosts.nodes[1], "python", "-c", code), **pbs) as job:
        assert "[7.]" in finish(job, 0)
