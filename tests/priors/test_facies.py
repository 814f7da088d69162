"""Facies as a prior: its proportions, its values, and what it refuses."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import special, stats

import fes_mpi as fes
from fes_mpi.model.space import Space
from support import toy
from support.fields import assert_rows_keep_their_bits

Field = fes.GaussianField
X = np.linspace(0, 1, 12)
SHARES = {"clay": 0.2, "silt": 0.5, "sand": 0.3}
THRESHOLDS = special.ndtri([0.2, 0.7])
SCALARS = {"m": stats.norm(3, 2), "s": stats.lognorm(1), "ell": stats.uniform(0.1, 0.4)}


def line(**options):
    return Field.from_kernel(X, "matern", **{"length": 0.3, **options})


def draws(parameters, count):
    space = Space(parameters)
    return space.to_physical(np.random.default_rng(1).standard_normal((count, space.size)))


LATENTS = {
    "scaled": lambda: line(mean=5 * X, sd=3, transform="exp"),
    "sampled": lambda: line(mean="m", sd="s", length="ell"),
    "trend": lambda: line(mean={"m": X}),
    "truncated": lambda: line(length=0.05, modes=3),
    "sum": lambda: Field.on_grid(
        (4, 3), fes.Kernel("matern", length=1, sd="s") + fes.Kernel("spherical", length=0.2, sd=2)
    ),
    "uneven": lambda: Field.brownian_motion(X + 0.01),
}


@pytest.mark.parametrize("latent", LATENTS)
def test_every_cell_has_the_proportions(latent):
    facies = fes.Facies("u", proportions=SHARES)
    types = draws({"k": facies, "u": LATENTS[latent](), **SCALARS}, count := 4000)["k"]
    for number, share in enumerate(SHARES.values()):
        error = (types == number).mean(axis=0) - share
        assert np.abs(error).max() < toy.LIMIT * np.sqrt(share * (1 - share) / count)


def test_proportions_may_differ_from_cell_to_cell():
    shares = {"clay": 0.8 * X, "silt": 0.2 - 0.2 * X, "sand": 0.8 - 0.6 * X, "none": 0}
    types = draws({"u": line(), "k": fes.Facies("u", proportions=shares)}, count := 4000)["k"]
    for number, share in enumerate(shares.values()):
        error = (types == number).mean(axis=0) - share
        assert np.all(np.abs(error) <= toy.LIMIT * np.sqrt(share * (1 - share) / count))


@pytest.mark.parametrize(("mean", "sd"), [(3.0, 2.0), ("m", "s")])
def test_conditioning_does_not_shift_the_thresholds(mean, sd):
    latent = line(mean=mean, sd=sd).conditioned(X[[2, 9]], [0.5, 4.5])
    drawn = draws({"u": latent, "k": fes.Facies("u", proportions=SHARES), **SCALARS}, 200)
    mean, sd = (drawn[each][:, None] if each in drawn else each for each in (mean, sd))
    assert_array_equal(drawn["k"], np.digitize((drawn["u"] - mean) / sd, THRESHOLDS))


def of_every_kind():
    values = {"e": "other", "d": "zones[deep]", "c": "v", "b": "twice", "a": X, "f": "fixed"}
    return {
        "k": fes.Facies("u", proportions=dict.fromkeys("abcdef", 0.1667), values=values),
        "types": fes.Facies("u", proportions=dict.fromkeys("abcdef", 1 / 6)),
        "other": fes.Facies("v", proportions={"x": 0.5, "y": 0.5}, values={"x": -7, "y": "m"}),
        "u": line(sd="s"),
        "v": line(mean="m", transform="exp"),
        "zones": fes.Vector(stats.norm(), names=["top", "deep"]),
        "twice": fes.Tied("s", factor=2),
        "fixed": 9,
        **SCALARS,
    }


def test_each_cell_gets_the_value_of_its_type():
    p = draws(of_every_kind(), 50)
    values = [X, p["twice"][:, None], p["v"], p["zones"][:, 1:], p["other"], 9]
    assert set(p["types"].flat) == set(range(6))
    assert_array_equal(p["k"], np.choose(p["types"].astype(int), values))


def test_a_row_keeps_its_bits():
    space = Space(of_every_kind())
    z = np.random.default_rng(2).standard_normal((9, space.size))
    assert_rows_keep_their_bits(lambda rows: space.values_of("k", rows), z)


def test_the_solver_needs_the_facies_but_not_what_they_read():
    facies = fes.Facies("u", proportions=SHARES, values={"clay": "m", "silt": 1, "sand": 2})
    assert Space({"u": line(), "m": stats.norm(), "k": facies}).required([]) == ["k"]


TWO = {"a": 0.5, "b": 0.5}


@pytest.mark.parametrize(
    ("latent", "proportions", "values", "message"),
    [
        (line(), TWO, None, "takes the name of a field"),
        ("uu", TWO, None, "Did you mean 'u'"),
        ("m", TWO, None, "needs a GaussianField"),
        ("k", TWO, None, "cannot depend on itself"),
        ("u", [0.5, 0.5], None, "must map names"),
        ("u", {"a": 1}, None, "two types or more"),
        ("u", {"a": 30, "b": 70}, None, "proportion of a must be between 0 and 1"),
        ("u", {"a": 0.3, "b": 0.6}, None, "sum of k's proportions must be 1, but it is 0.9"),
        ("u", {"a": X, "b": 1}, None, r"proportions\[1\] is 1.09"),
        ("u", {"a": [0.5, 0.5], "b": 0.5}, None, "one value for each point"),
        ("u", {"fine sand": 0.5, "b": 0.5}, None, "one word"),
        ("u", TWO, {"a": 1, "c": 2}, "one value for each type"),
        ("u", TWO, {"a": 1, "b": np.nan}, "value of b must be finite"),
        ("u", TWO, {"a": 1, "b": stats.norm()}, "Make it a parameter"),
        ("u", TWO, {"a": 1, "b": "mm"}, "Did you mean 'm'"),
        ("u", TWO, {"a": 1, "b": "short"}, "a field on the same points"),
    ],
)
def test_a_mistake_is_explained(latent, proportions, values, message):
    others = {"u": line(), "m": stats.norm(), "short": Field.on_grid(3, "matern", length=1)}
    with pytest.raises(fes.InputError, match=message):
        Space({**others, "k": fes.Facies(latent, proportions=proportions, values=values)})
