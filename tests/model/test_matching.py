"""Outputs meet data and forecasts by name, from functions and from outside solvers."""

from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import fes_mpi as fes
from fes_mpi.model.evaluation import Evaluator
from support.programs import shell_script

NAMED = {"names": ["h1", "h2", "h3"]}
GROUPED = {"groups": ["w", "v", "w"]}
SHUFFLED = {"h3": 3.0, "q": 9.0, "h1": 1.0, "h2": 2.0}


def problem(solver, described=NAMED, **options):
    noise = fes.GaussianNoise([1.0, 2.0, 3.0], 1, **described)
    return fes.Problem({"c": stats.norm()}, solver, noise, **options)


def call(solver, described=NAMED, rows=1, **options):
    with Evaluator(problem(solver, described, **options)) as evaluator:
        return evaluator(np.zeros((rows, 1))), evaluator


@pytest.mark.parametrize(
    "result",
    [
        SHUFFLED,
        {name: [int(value)] if name == "h1" else value for name, value in SHUFFLED.items()},
        pd.Series(SHUFFLED),
        pd.DataFrame([SHUFFLED]),
        pd.Series(SHUFFLED).to_frame(),
        xr.DataArray(pd.Series(SHUFFLED)),
        namedtuple("Result", SHUFFLED)(**SHUFFLED),
        {"q": 9.0, "heads": np.array([1.0, 2.0, 3.0])},
        np.array([1.0, 2.0, 3.0, 9.0]),
        pd.Series([1.0, 2.0, 3.0, 9.0]),
    ],
)
def test_what_a_function_may_return(result):
    batch, evaluator = call(lambda p: result, forecasts=["q", "h2"])
    assert (batch.predictions.tolist(), batch.forecasts.tolist()) == ([[1, 2, 3]], [[9, 2]])
    assert (evaluator.forecast_shapes, evaluator.remarks) == ({"q": (), "h2": ()}, [])


@pytest.mark.parametrize("kind", [dict, pd.DataFrame])
def test_a_batch_by_name(kind):
    result = kind({name: np.array([value, -value]) for name, value in SHUFFLED.items()})
    batch, _ = call(lambda p: result, rows=2, vectorized=True, forecasts=["q"])
    assert batch.predictions.tolist() == [[1, 2, 3], [-1, -2, -3]]
    assert batch.forecasts.tolist() == [[9], [-9]]


def test_a_group_may_come_as_one_series():
    batch, _ = call(lambda p: {"v": 2, "w": [1, 3]}, GROUPED, forecasts=["w"])
    assert (batch.predictions.tolist(), batch.forecasts.tolist()) == ([[1, 2, 3]], [[1, 3]])


def test_forecasts_of_any_shape():
    result = SHUFFLED | {"map": np.eye(2), "a/b": np.inf}
    asked = {"map": "map", "both": ["q", "h1"], "ratio": "a/b"}
    batch, evaluator = call(lambda p: result, forecasts=asked)
    np.testing.assert_equal(batch.forecasts, [[1, 0, 0, 1, 9, 1, np.nan]])
    assert evaluator.forecast_shapes == {"map": (2, 2), "both": (2,), "ratio": ()}
    assert np.isfinite(batch.log_likelihood).all()
    assert call(lambda p: np.arange(5.0), forecasts={"s": 2})[0].forecasts.tolist() == [[3, 4]]


def test_forecasts_beside_a_log_likelihood_or_an_own_likelihood():
    prior = {"c": stats.norm()}
    for each in [
        fes.Problem(prior, log_likelihood=lambda p: {"q": [8, 9], "ll": -3}, forecasts=["q"]),
        fes.Problem(prior, lambda p: [1, 2, 8, 9], lambda y, p: -y.sum(), forecasts={"q": 2}),
    ]:
        batch = Evaluator(each)(np.zeros((1, 1)))
        assert (batch.log_likelihood.tolist(), batch.forecasts.tolist()) == ([-3], [[8, 9]])


def test_a_datum_of_zero_weight_need_not_be_computed():
    batch, _ = call(lambda p: {"h3": 3.0, "h1": 1.0}, NAMED | {"weights": [1, 0, 1]})
    np.testing.assert_equal(batch.predictions, [[1, np.nan, 3]])
    np.testing.assert_allclose(batch.log_likelihood, -np.log(2 * np.pi))


def test_data_without_names_go_by_position_with_a_remark():
    batch, evaluator = call(lambda p: SHUFFLED, {}, forecasts=["q"])
    assert batch.predictions.tolist() == [[3, 1, 2]]
    assert "'h3', 'h1', 'h2', and are matched with them in that order" in evaluator.remarks[0]


def test_the_index_of_the_data_counts_only_if_the_solver_knows_it():
    noise = fes.GaussianNoise(pd.Series([1.0, 2.0], ["a", "b"]), 1)
    for index, expected in [(["b", "a"], [6, 5]), (["y", "x"], [5, 6])]:
        each = fes.Problem({"c": stats.norm()}, lambda p, i=index: pd.Series([5, 6], i), noise)
        assert Evaluator(each)(np.zeros((1, 1))).predictions.tolist() == [expected]


@pytest.mark.parametrize(
    ("result", "described", "forecasts", "message"),
    [
        ({"h1": 1, "h2": 2, "h33": 3}, NAMED, (), "lacks the observation 'h3'. Did you mean 'h33'"),
        ({"H1": 1, "H2": 2, "H3": 3}, NAMED, (), "lacks the observations 'h1', 'h2', 'h3'"),
        (pd.Series([1, 2, 3, 4], ["h1", "h2", "h3", "h2"]), NAMED, (), "'h2' 2 times"),
        (SHUFFLED | {"h1": [1, 1]}, NAMED, (), "2 numbers for 'h1'"),
        (SHUFFLED | {"note": "fine"}, NAMED, (), "For 'note'"),
        (SHUFFLED, NAMED, ["flow"], "lacks the forecast 'flow'"),
        (SHUFFLED, {}, ["flow"], "lacks the forecast 'flow'"),
        (SHUFFLED, {}, (), "give the data names"),
        ([1, 2, 3], NAMED, ["q"], "not 3, and then 1 for the forecasts"),
        ({"w": [1, 3]}, GROUPED, (), "lacks the group 'v'"),
        ({"w": [1, 3], "v": 2}, GROUPED | {"times": [2, 1, 1]}, (), "not in the order of their"),
        (SHUFFLED, NAMED, ["c"], "'c' is taken"),
        (SHUFFLED, NAMED, ["a/b"], "such as /"),
        (SHUFFLED, NAMED, ["q", "q"], "only once"),
    ],
)
def test_mistakes(result, described, forecasts, message):
    with pytest.raises(fes.InputError, match=message):
        call(lambda p: result, described, forecasts=forecasts)


def test_a_forecast_keeps_its_shape():
    lengths = iter([2, 3])
    with pytest.raises(fes.InputError, match=r"shape \(3,\), and before had \(2,\)"):
        call(lambda p: SHUFFLED | {"q": np.ones(next(lengths))}, rows=2, forecasts=["q"])


@pytest.fixture
def writing(tmp_path):
    """A solver whose program writes these files."""

    def solver(files, kind=fes.CommandSolver, **options):
        for name, text in files.items():
            (tmp_path / name).write_text(text)
        copies = "; ".join(f"cp '{tmp_path / name}' ." for name in files)
        return kind(shell_script(tmp_path / "solver", copies), base=tmp_path, **options)

    return solver


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("well,head\nh3,3\nq,9\nh1,1\nh2,2\n", {"column": "head", "name_column": "well"}),
        ("3 h3\n9 q\n1 h1\n2 h2\n", {"column": 1, "name_column": 2}),
        ("h3 3\nq 9\nh1 1\nh2 2\nspare nan\n", {"column": 2}),
        ("Results\nh3,q,h1,h2\n3,9,1,2\n", {}),
        ("x 1\ny 2\nz 3\nw 9\n", {"column": 2}),
        ("1 2 3 9\n", {}),
    ],
)
def test_tables(writing, text, options):
    solver = writing({"out": text}, outputs=fes.OutputFile("out", **options))
    batch, _ = call(solver, forecasts=["q"])
    assert (batch.predictions.tolist(), batch.forecasts.tolist()) == ([[1, 2, 3]], [[9]])


def test_names_that_look_like_numbers_stay_as_written(writing):
    outputs = fes.OutputFile("out", column=2, name_column=1)
    solver = writing({"out": "7 3\n007 1\n1e3 2\n"}, outputs=outputs)
    assert call(solver, {"names": ["007", "1e3", 7]})[0].predictions.tolist() == [[1, 2, 3]]


def test_a_file_may_be_one_forecast(writing):
    outputs = [fes.OutputFile("flow", name="q"), fes.OutputFile("heads")]
    batch, _ = call(writing({"flow": "8 nan", "heads": "1 2 3"}, outputs=outputs), forecasts=["q"])
    assert batch.predictions.tolist() == [[1, 2, 3]]
    np.testing.assert_equal(batch.forecasts, [[8, np.nan]])


@pytest.mark.parametrize(
    ("text", "cause", "message"),
    [
        ("h1 1\nh3 3\n", "mismatched output", "lacks the observation 'h2'"),
        ("H1 1\nH2 2\nH3 3\n", "mismatched output", "lacks the observations"),
        ("h1 1\nh2 2\nh3 3\nh1 4\n", "mismatched output", "'h1' 2 times"),
        ("h3 3\nh2 2\nh1 nan\n", "non-finite", "output 'h1' is nan"),
    ],
)
def test_a_table_that_lacks_a_datum_is_a_failed_call(writing, text, cause, message):
    outputs = fes.OutputFile("out", column=2, name_column=1)
    _, evaluator = call(writing({"out": text}, outputs=outputs))
    assert evaluator.failures == {cause: 1}
    assert message in evaluator.last_failure


def test_pest_names_match_in_any_case_and_before_any_call(writing):
    files = {"a.ins": "pif ~\nl1 !H3! !Q!", "b.ins": "pif ~\nl1 !h2! !h1!", "a": "3 9", "b": "2 1"}
    solver = writing(files, outputs=[fes.PestInstructions(f"{n}.ins", n) for n in "ab"])
    batch, _ = call(solver, {"names": ["H1", "h2", "h3"]}, forecasts=["q"])
    assert (batch.predictions.tolist(), batch.forecasts.tolist()) == ([[1, 2, 3]], [[9]])
    with pytest.raises(fes.InputError, match="lacks the observation 'h4'"):
        problem(solver, {"names": ["h1", "h2", "h4"]})
    with pytest.raises(fes.InputError, match="only in letter case"):
        problem(solver, {"names": ["h1", "H1", "h2"]})


@pytest.mark.parametrize(
    ("text", "responses"),
    [
        ("3 h3\n9 q\n1 h1\n2 h2", None),
        ("1 f\n2 f\n3 f\n9 g", None),
        ("9\n3\n2\n1", ["q", "h3", "h2", "h1"]),
        ("3 h3\n9 q\n1 h1\n2 h2", ["q", "h3", "h2", "h1"]),
    ],
)
def test_dakota_labels_and_descriptors(writing, text, responses):
    solver = writing({"results.out": text}, fes.DakotaSolver, responses=responses)
    batch, _ = call(solver, forecasts=["q"])
    assert (batch.predictions.tolist(), batch.forecasts.tolist()) == ([[1, 2, 3]], [[9]])


def test_a_dakota_driver_is_asked_for_the_data_by_name(tmp_path):
    script = r"""sed -n 's/.*ASV_.:h\(.\)/\1/p' "$1" > "$2" """
    solver = fes.DakotaSolver(shell_script(tmp_path / "driver", script))
    assert call(solver, {"names": ["h3", "h1", "h2"]})[0].predictions.tolist() == [[3, 1, 2]]
