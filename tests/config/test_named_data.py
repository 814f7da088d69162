"""Names, groups, weights and forecasts in a config."""

import numpy as np
import pytest

import fes_mpi as fes
from fes_mpi.config import load_config
from fes_mpi.model.evaluation import Evaluator

PRIORS = '[parameters.s]\ndistribution = "lognorm"\ns = 1\n'
PEST = """[forward]
command = ["sh", "-c", "echo 2 8 5 > out"]
outputs = { instructions = "model.ins", path = "out" }
"""
FUNCTION = '[forward]\nfunction = "model.py:series"\n'
DATA = '[likelihood]\ndata = { file = "obs.csv", column = "value" }\n'
NAMES = 'names = { column = "name" }\n'
TABLE = "name,value,weight,kind,day,x,y\nFlow,8,10,q,1,0,5\nhead,2,4,h,2,1,6\nlate,0,0,h,3,1,6\n"


@pytest.fixture
def load(tmp_path):
    (tmp_path / "model.ins").write_text("pif ~\nl1 !head! !flow! !late!\n")
    (tmp_path / "sd.csv").write_text("name,sd\nhead,1\nFlow,2\nlate,3\n")
    (tmp_path / "model.py").write_text(
        "import pandas\nseries = lambda p: pandas.Series({'head': 2, 'Flow': 8, 'late': 5})"
    )

    def problem(text, table=TABLE):
        (tmp_path / "obs.csv").write_text(table)
        (tmp_path / "run.toml").write_text(PRIORS + text)
        return load_config(tmp_path / "run.toml").problem

    return problem


def answer(problem):
    with Evaluator(problem) as evaluator:
        return evaluator(np.zeros((1, 1)))


@pytest.mark.parametrize("forward", [PEST, FUNCTION])
def test_a_config_says_what_python_says(load, forward):
    found = load(
        f"""{forward}forecasts = {{ ahead = "late", both = ["head", "late"] }}
        {DATA}{NAMES}groups = {{ column = "kind" }}
        weights = {{ column = "weight" }}
        times = {{ file = "obs.csv", column = 5 }}
        coordinates = {{ columns = ["x", "y"] }}
        sd = {{ h = "s", q = 0.5 }}"""
    )
    expected = fes.GaussianNoise(
        [8, 2, 0],
        {"h": "s", "q": 0.5},
        names=["Flow", "head", "late"],
        groups=list("qhh"),
        weights=[10, 4, 0],
        times=[1, 2, 3],
        coordinates=[[0, 5], [1, 6], [1, 6]],
    )
    np.testing.assert_equal(found.likelihood.definition(), expected.definition())
    np.testing.assert_equal(found.likelihood.observations.arrays(), expected.observations.arrays())
    batch = answer(found)
    assert (batch.predictions.tolist(), batch.forecasts.tolist()) == ([[8, 2, 5]], [[5, 2, 5]])


@pytest.mark.parametrize("forward", [PEST, FUNCTION])
def test_an_unused_column_of_names_must_be_in_the_solvers_order(load, forward):
    with pytest.raises(fes.InputError, match=r'datum 1 is .Flow.*names = { column = "name" }'):
        answer(load(f"{forward}{DATA}sd = 1"))
    in_order = "name,value\nhead,2\nflow,8\nlate,5\n"
    other_words = "site,value\nelm,2\nash,8\noak,5\n"
    for table in in_order, other_words:
        assert answer(load(f"{forward}{DATA}sd = 1", table)).predictions.tolist() == [[2, 8, 5]]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (NAMES + 'sd = { file = "sd.csv", column = "sd" }', "sd: sd.csv has the names in"),
        ('sd = 1\nnames = ["head", "flow", "late"]', "data: obs.csv has the names in"),
        ('sd = 1\nnames = "name"', 'Give a list, or { column = "name" }'),
        ('sd = 1\nnames = { column = "nam" }', "Did you mean 'name'"),
        ('sd = 1\nnames = { column = "kind" }', "'h' more than once"),
        ('groups = { column = "kind" }\nsd = { h = "t", q = 1 }', 'sd.h: "t" is no scalar'),
        ('sd = 1\nnames = ["a", "b", "c"]', "lacks the observations 'a', 'b', 'c'"),
    ],
)
def test_mistakes(load, keys, message):
    with pytest.raises(fes.InputError, match=message):
        load(PEST + DATA + keys)


def test_files_without_names_must_agree_with_each_other(load):
    keys = f'{FUNCTION}{DATA}sd = {{ file = "sd.csv", column = "sd" }}'
    with pytest.raises(fes.InputError, match=r"row 1 is 'head', and .* of obs\.csv has 'Flow'"):
        load(keys)
    noise = load(keys, "name,value\nhead,2\nflow,8\nlate,5\n").likelihood
    assert noise.scales({}).tolist() == [1, 2, 3]


def test_the_header_of_a_covariance_meets_the_names(load, tmp_path):
    (tmp_path / "cov.csv").write_text("late,head,Flow\n9,0,0\n0,4,1\n0,1,1\n")
    keys = f'{FUNCTION}{DATA}covariance = {{ file = "cov.csv" }}\n'
    assert load(keys + NAMES).likelihood.scales({}).tolist() == [1, 2, 3]
    with pytest.raises(fes.InputError, match="the header of the covariance has 'late'"):
        load(keys)
    (tmp_path / "cov.csv").write_text("name,late,head,Flow\nlate,9,0,0\nhead,0,4,1\nFlow,0,1,1\n")
    keys = keys.replace('"cov.csv"', '"cov.csv", columns = [2, 3, 4]')
    assert load(keys + NAMES).likelihood.scales({}).tolist() == [1, 2, 3]


def test_a_vectors_files_must_be_in_the_order_of_its_names(load):
    vector = '[parameters.k]\ndistribution = "norm"\nscale = { file = "sd.csv", column = "sd" }\n'
    rest = f"{FUNCTION}{DATA}{NAMES}sd = 1"
    assert load(f'{vector}names = ["head", "flow", "late"]\n{rest}').space.size == 4
    with pytest.raises(fes.InputError, match="row 1 is 'head', and the vector has 'late'"):
        load(f'{vector}names = ["late", "flow", "head"]\n{rest}')


def test_an_empty_name_is_refused_with_its_line(load):
    with pytest.raises(fes.InputError, match="line 3: column 'name' is empty"):
        load(f"{PEST}{DATA}{NAMES}sd = 1", TABLE.replace("head", ""))


def test_times_may_be_dates(load):
    config = f'{PEST}{DATA}{NAMES}sd = 1\ntimes = {{ column = "day" }}'
    table = "name,day,value\nhead,2024-03-31,2\nflow,2024-04-01 14:30+02:00,8\n"
    times = load(config, table).likelihood.observations.times
    assert times.astype(str).tolist() == ["2024-03-31T00:00:00", "2024-04-01T12:30:00"]
    with pytest.raises(fes.InputError, match='"03/04/2024" is no date like'):
        load(config, table.replace("2024-03-31", "03/04/2024"))
