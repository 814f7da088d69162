"""Rows of a table of elements that are no elements."""

import pytest

from fes_mpi.core.errors import InputError
from fes_mpi.formats.records import read_records, records_of


@pytest.fixture(params=["file", "columns"])
def names(request, tmp_path):
    def names(means):
        if request.param == "columns":
            rows = records_of({"name": list(means), "mean": list(means.values())}, "name", ["name"])
        else:
            lines = [f'"{name}",{mean}' for name, mean in means.items()]
            (tmp_path / "t.csv").write_text("\n".join(["name,mean", *lines]))
            rows = read_records(tmp_path / "t.csv", "name", ["name"])
        return [row.cells["name"] for row in rows]

    return names


@pytest.mark.parametrize(
    "means",
    [
        {"sand": 1.5, "clay": 2, "Total": 9},
        {"sand": 1.5, "clay": 2, "Average:": 9, "Max": 2},
        {"sand": 1.5, "clay": 2, "mean": 1.75},
        {"sand": 1.5, "Total": 9, "clay": 2},
        {"SUM": 3.5, "sand": 1.5, "clay": 2},
        {"sand": 1.5, "clay": 2, "Soil total": 3.5, "rock": 1},
    ],
)
def test_a_summary_is_no_element(names, means):
    with pytest.raises(InputError, match="marks a summary"):
        names(means)


@pytest.mark.parametrize(
    "means",
    [
        {"slope": 1.5, "sd": 2, "mean": 0.5},
        {"a": 0, "b": 0, "mean": 0},
        {"total": 5, "share": 0.5},
        {"Mean": 1, "SD": 2},
        {"a": 1, "b": 2, "total_porosity": 3},
    ],
)
def test_an_element_may_be_called_like_a_statistic(names, means):
    assert names(means) == list(means)


def test_a_failed_lookup_is_no_empty_cell(names):
    with pytest.raises(InputError, match="'#N/A' under 'mean'"):
        names({"a": 1, "b": "#N/A"})
