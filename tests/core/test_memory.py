import psutil
import pytest

from fes_mpi.core import memory
from fes_mpi.core.errors import InputError
from fes_mpi.priors import GaussianField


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


@pytest.mark.usefixtures("cgroups")
def test_without_cgroups_the_node_decides():
    assert 0 < memory.available_bytes() <= psutil.virtual_memory().total


@pytest.mark.parametrize(
    ("count", "text"), [(0, "0 B"), (999, "999 B"), (999_999, "1 MB"), (1.54e9, "1.54 GB")]
)
def test_sizes_are_readable(count, text):
    assert memory.format_bytes(count) == text
