"""`fes.check` does from Python what the command does."""

import numpy as np
import pytest
from scipy import stats

import fes_mpi as fes
from support import toy
from support.launch import run_python


def test_a_sound_problem(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    result = fes.check(toy.problem(), walkers=30, modes=2, draws=3)
    assert (result.warnings, result.prior_predictions.shape[1]) == ([], 4)
    assert result.seconds_per_call > 0
    for part in ("prior draw 3", "Prior fit", "Projection", "30 walkers", "ready to run"):
        assert part in str(result)
    np.testing.assert_array_equal(result.plot().axes[0].lines[-1].get_ydata(), toy.DATA)
    assert (list(tmp_path.iterdir()), capfd.readouterr()) == ([], ("", ""))


def test_data_in_other_units_are_pointed_out():
    (warning,) = fes.check(toy.problem(data=toy.DATA * [1, 1000, 1, 1])).warnings
    assert "came near observation 2." in warning


def test_a_zero_weight_is_not_called_a_missing_value():
    noise = fes.GaussianNoise([1.0, np.nan, 1.0, 1.0], weights=[1, 1, 0, 0])
    problem = fes.Problem({"x": stats.norm()}, lambda p: np.full(4, p["x"]), noise)
    assert "1 left out as empty or NaN; 2 of zero weight" in str(fes.check(problem))


def test_it_refuses_what_sample_would(tmp_path):
    toy.sample(tmp_path)
    options = {"walkers": 14, "modes": 2, "warmup": 20}
    assert "resumes after 30 iterations" in " ".join(
        str(fes.check(toy.problem(), tmp_path, **options)).split()
    )
    for arguments, changes, message in [
        ((toy.problem(sd=1), tmp_path), {}, "differs from this one"),
        ((toy.problem(),), {"walker": 3}, "Did you mean 'walkers'"),
        ((toy.problem(),), {"draws": -1}, "draws"),
        (("run.toml",), {}, "must be a fes_mpi.Problem"),
    ]:
        with pytest.raises(fes.InputError, match=message):
            fes.check(*arguments, **options | changes)


def test_a_bare_log_likelihood_has_no_picture():
    result = fes.check(fes.Problem({"x": stats.norm()}, log_likelihood=lambda p: -(p["x"] ** 2)))
    assert result.prior_predictions is None
    with pytest.raises(fes.InputError, match="no predictions"):
        result.plot()


def test_every_rank_gets_the_result():
    script = "import fes_mpi; from support import toy; print(fes_mpi.check(toy.problem()))"
    assert run_python(2, "-c", script).stdout.count("ready") == 2
