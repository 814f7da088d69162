"""Every key of a config, as the first release documents it, but for those of the solvers."""

import h5py
import meshio
import numpy as np
import pytest
from scipy import stats

import fes_mpi as fes
from fes_mpi.config import load_config

Field = fes.GaussianField
X = np.linspace(0, 1, 3)
MODEL = """
import numpy as np
from scipy import stats

POINTS = np.linspace(0, 1, 3)
PRIOR = stats.uniform(0.5, 1)

def solve(p, factor=1):
    return factor * np.asarray(p["c"])[..., None] * p["u"]

def four(p):
    return [*solve(p), 0]

def misfit(predictions, parameters, sd=1):
    return -0.5 * np.sum((predictions / sd) ** 2, axis=-1)

def log_likelihood(p):
    return misfit(solve(p), p, 2)

def kernel(x, y):
    return np.exp(-np.abs(x - y.T))

class Solver:
    def __init__(self, grid, points, table, note, plain):
        assert note.is_absolute() and plain == {"a": 1}
        self.offset = grid + points + table + float(note.read_text())

    def __call__(self, p):
        return solve(p) + self.offset
"""
TABLES = {
    "parameters.u": 'field = "from_kernel"\npoints = [0, 0.5, 1]\nkernel = "matern"\nlength = 1',
    "parameters.c": 'distribution = "uniform"\nloc = 0.5\nscale = 1',
    "forward": 'function = "released_model.py:solve"',
    "likelihood": "data = [1, 2, 3]\nsd = 2",
    "sample": "walkers = 8\nmodes = 2\nwarmup = 10\niterations = 4\nseed = 1\nprogress = false",
}
SMALL = {"walkers": 8, "modes": 2, "warmup": 10, "iterations": 4, "seed": 1, "progress": False}


def solve(p):
    return p["c"] * p["u"]


def misfit(predictions, parameters):
    return -0.5 * np.sum((predictions / 2) ** 2)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("case")
    (folder / "released_model.py").write_text(MODEL)
    (folder / "note.txt").write_text("100")
    (folder / "table.csv").write_text("x,y,flow\n0,0,1\n0.5,1,2\n1,0,3\n")
    (folder / "odd.txt").write_text("7;7\n1,0;2,0\n-999;dry\n")
    np.save(folder / "identity.npy", np.eye(3))
    np.savez(folder / "both.npz", a=[1, 2, 3], b=[0])
    with h5py.File(folder / "both.h5", "w") as file:
        file["group/a"], file["b"] = [1, 2, 3], [0]
    triangle = meshio.Mesh(np.array([[0.0, 0, 0], [1, 0, 0], [0, 1, 0]]), {"triangle": [[0, 1, 2]]})
    meshio.write(folder / "mesh.vtu", triangle)
    return folder


@pytest.fixture
def load(folder):
    def load(tables):
        text = "".join(f"[{name}]\n{keys}\n" for name, keys in (TABLES | tables).items() if keys)
        (folder / "run.toml").write_text(text)
        return load_config(folder / "run.toml")

    return load


@pytest.fixture
def assert_same(load, tmp_path):
    """Assert that a config with these tables samples what Python does with these changes."""

    def assert_same(tables, u=None, c=None, options=None, **parts):
        config = load(tables)
        run = fes.sample(config.problem, tmp_path / "config", **config.options)
        priors = {"u": u or Field.from_kernel(X, "matern", length=1), "c": c or stats.uniform(0.5)}
        usual = {"forward": solve, "likelihood": fes.GaussianNoise([1, 2, 3], sd=2)}
        problem = fes.Problem(priors, **(usual | parts))
        expected = fes.sample(problem, tmp_path / "python", **(SMALL | (options or {})))
        for name in priors:
            np.testing.assert_allclose(run.draws(name), expected.draws(name))
        np.testing.assert_allclose(run.log_likelihood(), expected.log_likelihood())
        return config

    return assert_same


COMMON = 'mean = [0, 1, 2]\ntransform = "exp"\n'
KERNEL = 'kernel = "matern"\nlength = 2\nsd = 0.5\nnu = 2.5\n'
PLACES = "points = { linspace = [0, 1, 3] }\nweights = [1, 2, 3]\n"
IN_PYTHON = {"mean": [0, 1, 2], "transform": "exp"}
MATERN = {"kernel": "matern", "length": 2, "sd": 0.5, "nu": 2.5}
AT = {"points": X, "weights": [1, 2, 3]}
FIELDS = {
    "from_covariance": (
        PLACES + 'covariance = "identity.npy"\nmodes = 2',
        AT | {"covariance": np.eye(3), "modes": 2},
    ),
    "from_kernel": (PLACES + KERNEL + "modes = 2", AT | MATERN | {"modes": 2}),
    "from_eigenpairs": (
        PLACES + "eigenvalues = [2, 1]\neigenvectors = [[1, 0], [0, 1], [1, 1]]",
        AT | {"eigenvalues": [2, 1], "eigenvectors": [[1, 0], [0, 1], [1, 1]]},
    ),
    "brownian_motion": (
        'times = { object = "released_model.py:POINTS" }\nsd = 0.5\nmodes = 2',
        {"times": X, "sd": 0.5, "modes": 2},
    ),
    "on_grid": (
        KERNEL + "shape = [3]\nextent = 4\norigin = -1\ntolerance = 0.01",
        MATERN | {"shape": [3], "extent": 4, "origin": -1, "tolerance": 0.01},
    ),
    "from_mesh": (
        KERNEL + 'path = "mesh.vtu"\nat = "nodes"\nmodes = 2',
        MATERN | {"at": "nodes", "modes": 2},
    ),
}


@pytest.mark.parametrize("name", FIELDS)
def test_fields(assert_same, folder, name):
    keys, options = FIELDS[name]
    path = {"path": folder / "mesh.vtu"} if name == "from_mesh" else {}
    field = getattr(Field, name)(**path, **options, **IN_PYTHON)
    assert_same({"parameters.u": f'field = "{name}"\n{COMMON}{keys}'}, u=field)


def test_functions_and_columns_in_a_field(assert_same):
    keys = """field = "from_kernel"
        points = { file = "table.csv", columns = ["x"] }
        kernel = "released_model.py:kernel"
        transform = ["numpy:sinh", "numpy:arcsinh"]"""
    field = Field.from_kernel(X, lambda x, y: np.exp(-np.abs(x - y.T)), transform=np.sinh)
    assert_same({"parameters.u": keys}, u=field)


@pytest.mark.parametrize(
    ("keys", "prior"),
    [
        ('distribution = "lognorm"\ns = 0.5\nscale = 2', stats.lognorm(0.5, scale=2)),
        ('object = "released_model.py:PRIOR"', stats.uniform(0.5, 1)),
    ],
)
def test_scalars(assert_same, keys, prior):
    assert_same({"parameters.c": keys}, c=prior)


def test_a_vectorized_function_with_arguments(assert_same):
    keys = TABLES["forward"] + "\narguments = { factor = 2 }\nvectorized = true"
    assert_same({"forward": keys}, forward=lambda p: 2 * solve(p))


def test_a_class_with_arguments(assert_same):
    arguments = """grid = { linspace = [0, 1, 3] }
        points = { object = "released_model.py:POINTS" }
        table = { file = "table.csv", column = 3 }
        note = { path = "note.txt" }
        plain = { a = 1 }"""
    tables = {"forward": 'function = "released_model.py:Solver"', "forward.arguments": arguments}
    assert_same(tables, forward=lambda p: solve(p) + np.array([101, 103, 105]))


def test_a_log_likelihood(assert_same):
    keys = 'function = "released_model.py:log_likelihood"'
    tables = {"forward": None, "likelihood": None, "log_likelihood": keys}
    assert_same(tables, forward=None, likelihood=None, log_likelihood=lambda p: misfit(solve(p), p))


@pytest.mark.parametrize(
    ("keys", "likelihood"),
    [
        (
            'type = "gaussian"\ndata = { file = "both.npz", dataset = "a" }\nsd = "c"',
            fes.GaussianNoise([1, 2, 3], sd="c"),
        ),
        (
            'data = { file = "both.h5", dataset = "group/a" }\ncovariance = "identity.npy"',
            fes.GaussianNoise([1, 2, 3], covariance=np.eye(3)),
        ),
        (
            'type = "student-t"\ndata = [1, 2, 3]\ndof = 4\n'
            'scale = { file = "table.csv", column = "flow" }',
            fes.StudentTNoise([1, 2, 3], scale=[1, 2, 3], dof=4),
        ),
        ('function = "released_model.py:misfit"\narguments = { sd = 2 }', misfit),
    ],
)
def test_likelihoods(assert_same, keys, likelihood):
    assert_same({"likelihood": keys}, likelihood=likelihood)


def test_the_options_of_a_data_file(assert_same):
    data = """file = "odd.txt"
        skip_lines = 1
        delimiter = ";"
        decimal = ","
        missing = [-999, "dry"]
        shape = [-1]"""
    forward = 'function = "released_model.py:four"'
    tables = {"forward": forward, "likelihood": "sd = 2", "likelihood.data": data}
    noise = fes.GaussianNoise([1, 2, np.nan, np.nan], sd=2)
    assert_same(tables, forward=lambda p: [*solve(p), 0], likelihood=noise)


def test_notes_on_data_files(load, folder):
    assert load({}).notes == []
    (folder / "gaps.txt").write_text("1\n\n2\n3\n")
    (note,) = load({"likelihood": 'data = "gaps.txt"\nsd = 2'}).notes
    assert "gaps.txt" in note


def test_the_output_is_beside_the_config(load, folder):
    assert load({}).output == folder / "out"
    assert load({"sample": 'output = "else where"'}).output == folder / "else where"


@pytest.mark.parametrize(
    ("keys", "options"),
    [
        (
            'thin = 2\nfield_thin = 2\norder = "sequential"\ntarget_ess = 500\nblas_threads = 1\n'
            'checkpoint_every = 30\nwall_time = "2-12"\nranks_per_solver = 1\nwriter = "serial"',
            {"thin": 2, "field_thin": 2, "order": "sequential", "target_ess": 500}
            | {"blas_threads": 1, "checkpoint_every": 30, "wall_time": "2-12"}
            | {"ranks_per_solver": 1, "writer": "serial"},
        ),
        (
            'method = "pcn"\nomega = 0.3\nwalk_covariance = [[0.1]]\nwall_time = 1e6',
            {"method": "pcn", "omega": 0.3, "walk_covariance": [[0.1]], "wall_time": 1e6},
        ),
        ('method = "informed"\nwarmup_calls = 120', {"method": "informed", "warmup_calls": 120}),
    ],
)
def test_sampling_options(assert_same, keys, options):
    config = assert_same({"sample": f"{TABLES['sample']}\n{keys}"}, options=options)
    assert set(SMALL | options) <= set(config.options)


def test_automatic_modes(load):
    assert load({"sample": 'modes = "auto"'}).options["modes"] == "auto"


def test_a_start_in_a_ball(assert_same):
    keys = 'center = { c = 0.7, u = { file = "table.csv", column = "x" } }\nradius = 0.05'
    assert_same({"sample.start": keys}, options={"start": fes.Ball({"c": 0.7, "u": X}, 0.05)})


def test_a_start_from_given_walkers(assert_same, folder):
    rng = np.random.default_rng(0)
    start = {"c": rng.uniform(0.6, 1.4, 8), "u": rng.normal(0, 0.1, (8, 3))}
    np.save(folder / "fields.npy", start["u"])
    keys = f'c = {start["c"].tolist()}\nu = "fields.npy"'
    assert_same({"sample.start": keys}, options={"start": start})
