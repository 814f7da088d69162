import resource

import numpy as np
import psutil
import pytest
from scipy import sparse, stats

import fes_mpi as fes
from fes_mpi.core import memory
from fes_mpi.core.errors import InputError
from fes_mpi.driver import sizing
from fes_mpi.mcmc.settings import Settings
from fes_mpi.priors import GaussianField
from fes_mpi.priors.field_modes import FieldModes


@pytest.fixture
def cgroups(tmp_path, monkeypatch):
    """Lay out a cgroup hierarchy as the kernel shows it."""

    def lay_out(membership, files):
        for name, text in {"membership": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(memory, "_HIERARCHY", tmp_path)
    return lay_out


def test_a_jobs_limit_binds_its_tasks_and_cached_files_are_free(cgroups):
    files = {
        "job/memory.max": 5_000_000,
        "job/memory.current": 3_000_000,
        "job/memory.stat": "anon 2000000\nactive_file 400000\ninactive_file 600000",
        "job/task/memory.max": "max",
    }
    cgroups("0::/job/task", files)
    assert memory.available_bytes() == 3_000_000
    with pytest.raises(InputError, match="48 MB of memory, and 3 MB is available"):
        GaussianField.brownian_motion(range(1000))


def test_a_container_sees_its_version_1_group_as_the_root(cgroups):
    files = {
        "memory/memory.limit_in_bytes": 5000,
        "memory/memory.usage_in_bytes": 3000,
        "memory/memory.stat": "inactive_file 1\ntotal_inactive_file 500",
    }
    cgroups("5:cpu,cpuacct:/other\n4:memory:/docker/abc\n0::/", files)
    assert memory.available_bytes() == 2500


def test_version_1_tells_the_limit_of_an_ancestor_that_is_hidden(cgroups):
    files = {
        "memory/memory.limit_in_bytes": 2**63 - 4096,
        "memory/memory.usage_in_bytes": 3000,
        "memory/memory.stat": "hierarchical_memory_limit 5000",
    }
    cgroups("4:memory:/", files)
    assert memory.available_bytes() == 2000


@pytest.fixture
def job_of_1_gb(cgroups):
    cgroups("0::/job/task", {"job/memory.max": 10**9, "job/memory.current": 0})


@pytest.mark.usefixtures("job_of_1_gb")
@pytest.mark.parametrize(
    ("kind", "usage"), [(resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")]
)
def test_a_ulimit_binds_each_process_and_a_job_binds_them_together(kind, usage):
    before = resource.getrlimit(kind)
    used = getattr(psutil.Process().memory_info(), usage)
    resource.setrlimit(kind, (used + 300_000_000, before[1]))
    try:
        assert memory.available_bytes() == pytest.approx(3e8, rel=0.1)
        memory.require_memory(2e8, "It", "", processes=4)
        with pytest.raises(InputError, match=r"400 MB of memory, and [23]\d\d MB"):
            memory.require_memory(4e8, "It", "")
        with pytest.raises(InputError, match=r"1\.2 GB of memory, and 1 GB"):
            memory.require_memory(2e8, "It", "", processes=6)
    finally:
        resource.setrlimit(kind, before)


def with_wells(count, sd=1, **options):
    field = GaussianField.on_grid([20, 20], "matern", **{"length": 0.2} | options)
    return field.conditioned(np.full((count, 2), 0.5), np.ones(count), sd=sd)


def table(rows):
    return {"name": [f"k{row}" for row in range(rows)], "mean": np.zeros(rows)}


@pytest.mark.usefixtures("job_of_1_gb")
@pytest.mark.parametrize(
    "make",
    [
        lambda: with_wells(4000),
        lambda: with_wells(3000, length="ell").conditioned(np.ones((1000, 2)), np.ones(1000), 1),
        lambda: GaussianField.on_grid([10**4] * 2, "matern", length=1),
        lambda: GaussianField.on_grid([3400] * 2, "matern", length=0.2).size,
        lambda: GaussianField.from_kernel(np.broadcast_to(0.0, (10**10, 2)), "matern", length=1),
        lambda: GaussianField.from_kernel(np.arange(10**5), "matern", length=1, modes=2000),
        lambda: GaussianField.from_covariance(sparse.eye(10**4)),
        lambda: GaussianField.from_eigenpairs(np.ones(10**5), sparse.eye(10**5)),
        lambda: GaussianField.brownian_motion(range(10**11)),
        lambda: fes.Vector(stats.norm(np.zeros(10**6))),
        lambda: fes.Vector.from_table(table(6000), covariance=sparse.eye(6000)),
        lambda: fes.GaussianNoise(np.zeros(10**4), covariance=sparse.eye(10**4)),
    ],
)
def test_what_is_too_large_is_refused_with_its_size(make):
    with pytest.raises(InputError, match=r"needs about .*B of memory, and 1 GB is available\. \w"):
        make()


@pytest.mark.usefixtures("job_of_1_gb")
def test_repeats_of_an_exact_value_take_no_room():
    assert len(with_wells(10_000, sd=0).definition()["conditioned cells"]) == 1


@pytest.mark.usefixtures("job_of_1_gb")
def test_each_rank_of_a_node_holds_the_point_values():
    problem = fes.Problem({"k": with_wells(1000)}, log_likelihood=lambda p: 0.0)
    sizing.check_priors(problem, Settings(), ranks=64, ranks_on_node=4)
    with pytest.raises(InputError, match="node's 16 ranks needs about"):
        sizing.check_priors(problem, Settings(), ranks=64, ranks_on_node=16)


@pytest.mark.usefixtures("job_of_1_gb")
def test_walkers_are_refused_before_the_modes_are_computed(tmp_path, monkeypatch):
    monkeypatch.delattr(FieldModes, "compute")
    field = GaussianField.on_grid([1000, 1000], "matern", length=0.2)
    with pytest.raises(InputError, match="walkers with 1,000,000 values needs about"):
        fes.sample(fes.Problem({"k": field}, log_likelihood=lambda p: 0.0), tmp_path / "run")


@pytest.mark.usefixtures("cgroups")
def test_without_cgroups_the_node_decides():
    assert 0 < memory.available_bytes() <= psutil.virtual_memory().total


@pytest.mark.parametrize(
    ("count", "text"), [(0, "0 B"), (999, "999 B"), (999_999, "1 MB"), (1.54e9, "1.54 GB")]
)
def test_sizes_are_readable(count, text):
    assert memory.format_bytes(count) == text
