"""Runs that kept no logbook and no description of their priors are shown without them."""

from pathlib import Path

import pytest

import fes_mpi as fes

STORED = Path(__file__).parents[1] / "storage" / "format-1"


@pytest.mark.parametrize("name", ["fes", "informed"])
def test_what_the_run_lacks_is_left_out(name):
    run = fes.open_run(STORED / name)
    summary, figures = run.summary(), run.plot()
    assert summary.warmup is None
    assert "Fit  " in str(summary)
    assert {"traces", "histograms", "field-u", "predictive"} <= set(figures)
    assert not {"warmup", "prior-predictive"} & set(figures)


def test_a_run_in_warm_up_has_nothing_to_draw():
    with pytest.raises(fes.RunError, match="no draws yet"):
        fes.open_run(STORED / "hybrid-in-warmup").plot()
