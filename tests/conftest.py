"""Settings and fixtures for all tests."""

import os

import h5py
import pytest
from hypothesis.internal.conjecture import providers

from support.hosts import several_hosts
from support.jobs import Project, read_chain
from support.launch import MPI_SETTINGS
from support.slurm import local_slurm

# Tests call `sample` in this process too. Inside someone's batch job they must not take its time
# limit or launcher for their own, nor talk to the site's SLURM.
for name in [name for name in os.environ if name.startswith(("SLURM_", "SBATCH_", "SRUN_"))]:
    del os.environ[name]
os.environ.update(MPI_SETTINGS)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# Hypothesis also draws constants from whatever modules are imported, so that even a seeded test's
# examples would depend on which tests ran before it. It has no setting for that.
providers._get_local_constants = lambda: providers._local_constants


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="count a skipped test as failed")
    parser.addoption("--slow", action="store_true", help="run the tests marked slow too")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        slow = [item for item in items if item.get_closest_marker("slow")]
        config.hook.pytest_deselected(items=slow)
        items[:] = [item for item in items if not item.get_closest_marker("slow")]


def forbid_skip(report, config):
    if report.skipped and config.getoption("--no-skips") and not hasattr(report, "wasxfail"):
        report.outcome = "failed"
        report.longrepr = f"--no-skips forbids this: {report.longrepr[2]}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return forbid_skip((yield), item.config)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return forbid_skip((yield), collector.config)


@pytest.fixture(scope="session")
def slurm():
    """A real one-node SLURM of this test run's own, on loopback."""
    with local_slurm() as cluster:
        yield cluster


@pytest.fixture(scope="session")
def hosts():
    """Two nodes and a login host, made of namespaces."""
    with several_hosts() as booted:
        yield booted


@pytest.fixture(scope="session")
def slurm_on_hosts(hosts):
    """A real SLURM across them."""
    with local_slurm(hosts) as cluster:
        yield cluster


@pytest.fixture(scope="session")
def unbroken(tmp_path_factory):
    """The chain of `Project` when nothing disturbs it. Both of its solvers give this one."""
    project = Project(tmp_path_factory.mktemp("unbroken"))
    project.run(0)
    return read_chain(project.output)


@pytest.fixture(params=["serial", "mpio"])
def writer(request):
    if request.param == "mpio" and not h5py.get_config().mpi:
        pytest.skip("needs an h5py built for MPI, which scripts/test --full builds")
    return request.param
