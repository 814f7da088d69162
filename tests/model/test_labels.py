"""Labels that both sides carry decide the order, whatever their type."""

from datetime import date, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import fes_mpi as fes
from fes_mpi.mcmc.warmup.start import checked_start
from fes_mpi.model.evaluation import Evaluator
from fes_mpi.model.observations import Observations
from support.programs import shell_script

VALUES, SHUFFLE = np.array([1.0, 2.0, 3.0, 4.0]), [2, 0, 3, 1]
DAYS = pd.date_range("2024-03-01", periods=4)
WELLS = pd.MultiIndex.from_product([["a", "b"], DAYS[:2]], names=["well", "day"])
CELLS = pd.MultiIndex.from_product([[0, 1], [0, 1]], names=["i", "j"])
INDEXES = {
    "dates": DAYS,
    "nanoseconds": DAYS[0] + pd.to_timedelta(range(4)),
    "zoned": DAYS.tz_localize("Asia/Tokyo"),
    "periods": pd.period_range("2024-01", periods=4, freq="M"),
    "durations": pd.to_timedelta(range(4), unit="ms"),
    "integers": pd.Index([7, 5, 12, 9]),
    "years": pd.RangeIndex(2020, 2024),
    "steps": pd.RangeIndex(4, name="step"),
    "floats": pd.Index([0.1, 0.2, 0.3, 2.0]),
    "intervals": pd.interval_range(0, 4),
    "categories": pd.CategoricalIndex(list("dcab")),
    "cases": pd.Index(list("aAbB")),
    "wells": WELLS,
    "cells": CELLS,
}
each_index = pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)


def series(index, order=slice(None)):
    return pd.Series(VALUES, index).iloc[order]


def answer(result, data, *, forecasts=(), vectorized=False, **described):
    noise = fes.GaussianNoise(data, 1, **described)
    solver = result if callable(result) else lambda p: result
    options = {"forecasts": forecasts, "vectorized": vectorized}
    with Evaluator(fes.Problem({"c": stats.norm()}, solver, noise, **options)) as evaluator:
        return evaluator(np.zeros((1 + vectorized, 1))), evaluator


def predictions(*arguments, **options):
    return answer(*arguments, **options)[0].predictions[-1].tolist()


@each_index
def test_predictions_meet_the_data(index):
    data, result = series(index), series(index, SHUFFLE)
    for each in result, result.to_frame(), xr.DataArray(result), result.to_dict(), {"h": result}:
        assert predictions(each, data) == [1, 2, 3, 4]
    for each in pd.DataFrame([-result, result]), [-result, result]:
        assert predictions(each, data, vectorized=True) == [1, 2, 3, 4]
    assert predictions(result, xr.DataArray(data)) == [1, 2, 3, 4]
    assert predictions(result, data.to_dict()) == [1, 2, 3, 4]
    assert predictions(result, data.iloc[1:]) == [2, 3, 4]
    with pytest.raises(fes.InputError, match=r"has nothing for|lacks the observation"):
        predictions(result.iloc[1:], data)


@each_index
def test_what_describes_the_data_meets_them(index):
    def column(values):
        return pd.Series(values, index).iloc[SHUFFLE]

    plain = {
        "sd": VALUES,
        "weights": VALUES**2,
        "limits": ["upper", "none", "none", "lower"],
        "groups": list("wxyz"),
        "names": list("klmn"),
        "times": VALUES + 0.5,
        "coordinates": -VALUES,
    }
    expected = fes.GaussianNoise(VALUES, **plain)
    found = fes.GaussianNoise(series(index), **{key: column(v) for key, v in plain.items()})
    np.testing.assert_equal(found.definition(), expected.definition())
    np.testing.assert_equal(found.observations.arrays(), expected.observations.arrays())
    by_key = fes.GaussianNoise(series(index), column(VALUES).to_dict())
    assert by_key.definition()["sd"].tolist() == [1, 2, 3, 4]

    matrix = np.diag(VALUES) + np.outer(VALUES, VALUES)
    table = pd.DataFrame(matrix, index, index).iloc[SHUFFLE, ::-1]
    found = fes.GaussianNoise(series(index), covariance=table)
    np.testing.assert_array_equal(found.definition()["covariance"], matrix)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (DAYS, DAYS.as_unit("s")),
        (DAYS, DAYS.date),
        (DAYS, DAYS.to_period("D")),
        (DAYS.strftime("%Y-%m-%d"), DAYS),
        (DAYS, DAYS.strftime("%Y-%m-%d %H:%M")),
        (DAYS.tz_localize("UTC"), DAYS.tz_localize("UTC").tz_convert("America/Lima")),
        ([1, 2, 3, 4], [1.0, 2.0, 3.0, 4.0]),
        (["01", "02", "03", "04"], [1, 2, 3, 4]),
        ([0.1, 0.2, 0.3, 0.4], np.arange(1, 5) * 0.1),
        ([0.1, 0.2, 0.3, 0.4], np.float32([0.1, 0.2, 0.3, 0.4])),
        (list("abcd"), list("ABCD")),
        (CELLS, CELLS.swaplevel()),
        (WELLS, WELLS.swaplevel().set_names([None, None])),
    ],
)
def test_one_label_has_many_spellings(ours, theirs):
    assert predictions(series(theirs, SHUFFLE), series(ours)) == [1, 2, 3, 4]


def test_tables_meet_stacked_data():
    data = series(WELLS)
    table = data.unstack("well").iloc[::-1]
    array = xr.DataArray(table)
    for result in table, array, dict(table.items()), array.to_dataset("well"):
        batch, evaluator = answer(result, data)
        assert (batch.predictions.tolist(), evaluator.remarks) == ([[1, 2, 3, 4]], [])
    assert predictions(xr.concat([-array, array], "row"), data, vectorized=True) == [1, 2, 3, 4]
    assert "row after row" in answer(table, VALUES)[1].remarks[0]


def test_times_and_groups_are_labels_too():
    assert predictions(series(DAYS, SHUFFLE), VALUES, times=DAYS) == [1, 2, 3, 4]
    described = {"groups": list("aabb"), "times": [date(2024, 3, 1), date(2024, 3, 2)] * 2}
    daily = {"b": pd.Series([6, 5, 4, 3], DAYS[::-1]), "a": series(DAYS, SHUFFLE)}
    for result in daily, pd.DataFrame(daily), series(WELLS, SHUFFLE):
        assert predictions(result, VALUES, **described) == [1, 2, 3, 4]


def test_names_order_data_with_an_index_of_numbers():
    noise = fes.GaussianNoise(series([7, 5, 12, 9], SHUFFLE), 1, names=[7, 5, 12, 9])
    assert noise.data.tolist() == [1, 2, 3, 4]
    table = pd.DataFrame({"value": VALUES, "id": [4, 3, 2, 1]}, [1, 2, 3, 4])
    assert fes.GaussianNoise(table.value, 1, names=table.id).data.tolist() == [1, 2, 3, 4]


def test_forecasts_and_data_that_are_left_out():
    result, data = series(DAYS, SHUFFLE), series(DAYS).iloc[:3]
    for forecasts, expected in [({"x": "2024-03-02"}, 2), (["last"], 4)]:
        batch, _ = answer(result, data, forecasts=forecasts)
        assert (batch.predictions.tolist(), batch.forecasts.tolist()) == ([[1, 2, 3]], [[expected]])
    found = predictions(result.drop(DAYS[1]), series(DAYS), weights=[1, 0, 1, 1])
    np.testing.assert_equal(found, [1, np.nan, 3, 4])


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (list("abab"), list("abab")),
        (None, None),
        (None, DAYS[::-1]),
        ([0, 2, 5, 6], None),
        (DAYS, DAYS + pd.Timedelta("12h")),
        (np.arange(4) / 3, np.float32(np.arange(4) / 3)),
    ],
)
def test_position_holds_where_labels_do_not_object(ours, theirs):
    assert predictions(series(theirs), series(ours)) == [1, 2, 3, 4]
    assert fes.GaussianNoise(series(ours), series(theirs)).scales({}).tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("ours", "theirs", "message"),
    [
        (list("abab"), list("aabb"), "some repeat"),
        (DAYS[[0, 0, 1, 1]], DAYS[[1, 1, 0, 0]], "some repeat"),
        (None, SHUFFLE, "may not mean the same"),
        (SHUFFLE, None, "may not mean the same"),
        (DAYS, DAYS.tz_localize("UTC")[::-1], "may not mean the same"),
        (INDEXES["periods"], INDEXES["periods"].to_timestamp()[::-1], "may not mean the same"),
        (VALUES + 0.1, VALUES[::-1] + 0.2, "may not mean the same"),
        (DAYS, DAYS + pd.Timedelta("90D"), "may not mean the same"),
        (DAYS, DAYS + pd.Timedelta("1D"), "nothing for '2024-03-01'"),
    ],
)
def test_what_labels_leave_in_doubt_is_refused(ours, theirs, message):
    with pytest.raises(fes.InputError, match=message):
        predictions(series(theirs), series(ours))
    with pytest.raises(fes.InputError, match=message):
        fes.GaussianNoise(series(ours), series(theirs))


def test_other_doubts():
    with pytest.raises(fes.InputError, match="do not run like"):
        fes.GaussianNoise(VALUES, series(DAYS), weights=series(DAYS, SHUFFLE))
    with pytest.raises(fes.InputError, match="give the data names"):
        predictions(dict(zip("abcd", VALUES, strict=True)), series(DAYS))
    with pytest.raises(fes.InputError, match="different labels"):
        predictions([series(DAYS), series(DAYS, SHUFFLE)], series(DAYS), vectorized=True)


def test_each_call_is_matched_anew():
    results = iter([{"h": series(DAYS)}, {"h": series(DAYS, SHUFFLE)}])
    _, evaluator = answer(lambda p: next(results), series(DAYS))
    assert evaluator(np.zeros((1, 1))).predictions.tolist() == [[1, 2, 3, 4]]


def test_a_files_dates_meet_the_data(tmp_path):
    script = shell_script(tmp_path / "solver", r"printf '2024-03-02,2\n2024-03-01,1\n' > out")
    solver = fes.CommandSolver(script, outputs=fes.OutputFile("out", column=2, name_column=1))
    assert predictions(solver, series(DAYS).iloc[:2]) == [1, 2]


@pytest.mark.parametrize(
    ("text", "responses", "expected"),
    [
        ("2 drag 1 lift", ["lift", "drag"], [1, 2]),
        ("2 DRAG 1 Lift", ["lift", "drag"], [1, 2]),
        ("1 lift 2 other", ["lift", "drag"], [1, 2]),
        ("2 response_fn_2 1 response_fn_1", 2, [1, 2]),
        ("2 response_fn_2 1 response_fn_1", None, [1, 2]),
        ("2 drag 1 other", ["lift", "drag"], None),
        ("2 drag 1", ["lift", "drag"], None),
    ],
)
def test_dakotas_labels_meet_the_responses(tmp_path, text, responses, expected):
    script = shell_script(tmp_path / "driver", f'echo {text} > "$2"')
    batch, evaluator = answer(fes.DakotaSolver(script, responses=responses), [1, 2])
    if expected:
        assert batch.predictions.tolist() == [expected]
    else:
        assert "'drag' in the place of 'lift'" in evaluator.last_failure


def test_a_vectors_arguments_and_start_meet_its_names():
    names = list("dcab")
    law = stats.norm(series(names, SHUFFLE), series(names).iloc[::-1])
    vector = fes.Vector(law, names=names)
    assert vector.to_physical(np.ones((1, 4))).tolist() == [[2, 4, 6, 8]]
    assert fes.Vector(law).to_physical(np.ones((1, 4))).tolist() == [[6, 2, 8, 4]]
    space = fes.Problem({"k": vector}, log_likelihood=lambda p: 0).space
    ball = checked_start(fes.Ball({"k": series(names, SHUFFLE)}), space, 2)
    assert ball.center["k"].tolist() == [1, 2, 3, 4]
    walkers = checked_start({"k": pd.DataFrame([series(names, SHUFFLE)] * 2)}, space, 2)
    assert walkers["k"].tolist() == [[1, 2, 3, 4]] * 2


def test_a_table_of_elements_and_its_covariance_meet_by_labels():
    names = [7, 5, 12, 9]
    matrix = np.diag(VALUES) + np.outer(VALUES, VALUES)
    expected = fes.Vector.from_table({"name": names, "mean": VALUES}, covariance=matrix)
    found = fes.Vector.from_table(
        {"name": names, "mean": series(names, SHUFFLE)},
        covariance=pd.DataFrame(matrix, names, names).iloc[SHUFFLE, ::-1],
    )
    np.testing.assert_equal(found.definition(), expected.definition())


def test_point_values_meet_their_points():
    field = fes.GaussianField.from_kernel(np.arange(8) + 0.5, "exponential", length=2)
    points = series(list("abcd")) + 0.5
    expected = field.conditioned(points.to_numpy(), VALUES, sd=VALUES / 10)
    shuffled = series(list("abcd"), SHUFFLE)
    found = field.conditioned(points, shuffled, sd=shuffled.iloc[::-1] / 10)
    np.testing.assert_equal(found.definition(), expected.definition())


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (
            pd.to_datetime([1, 2], unit="ns"),
            ["1970-01-01T00:00:00.000000001", "1970-01-01T00:00:00.000000002"],
        ),
        (
            [datetime(1500, 1, 1, 0, 0, 0, 250), date(1500, 1, 2)],
            ["1500-01-01T00:00:00.000250", "1500-01-02"],
        ),
        (DAYS[:2].tz_localize(timezone(timedelta(hours=1))), ["2024-02-29T23", "2024-03-01T23"]),
        (INDEXES["periods"][:2], ["2024-01-01", "2024-02-01"]),
    ],
)
def test_times_are_kept_whole(times, expected):
    noise = fes.GaussianNoise([1, 2], 1, times=times)
    stored = Observations.restored(noise.definition() | noise.observations.arrays())
    for found in noise.observations, stored:
        np.testing.assert_array_equal(found.times, np.array(expected, dtype="datetime64"))


def test_fractions_of_a_second_tell_the_order():
    times = DAYS[0] + pd.to_timedelta([4, 3, 2, 1], unit="ms")
    with pytest.raises(fes.InputError, match="not in the order of their times"):
        predictions({"g": VALUES}, VALUES, groups=["g"] * 4, times=times)


@pytest.mark.parametrize("form", ["%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%d-%m-%y %H:%M"])
def test_dates_left_as_text_must_run_like_the_outputs(form):
    days = pd.date_range("2023-12-02", periods=4, freq="20D")
    data = series(days.strftime(form))
    assert predictions(series(days), data) == [1, 2, 3, 4]
    with pytest.raises(fes.InputError, match="do not run like"):
        predictions(series(days, SHUFFLE), data)
