"""From posteriordb (Magnusson et al., 2025): two differential equations, and a field of counts."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import fes_mpi as fes
from fes_mpi.core.arrays import Floats, Parameters

_STEPS = 20  # between two observations


def read(folder: Path, name: str) -> tuple[dict[str, Any], dict[str, list[float]]]:
    """Return a model's data, and each parameter's reference mean, sd and quantiles."""
    model = json.loads((folder / "posteriordb.json").read_text(encoding="utf-8"))[name]
    return model["data"], model["reference"]


def lotka_volterra(data: dict[str, Any]) -> fes.Problem:
    """Return the problem of hare and lynx pelts. The scalars are in the reference's order."""
    rates = [stats.truncnorm(-m / s, np.inf, m, s) for m, s in [(1, 0.5), (0.05, 0.05)] * 2]
    priors = dict(zip(("alpha", "beta", "gamma", "delta"), rates, strict=True))
    priors |= dict.fromkeys(("hares", "lynxes"), stats.lognorm(1, scale=10))
    priors |= dict.fromkeys(("hare_sd", "lynx_sd"), stats.lognorm(1, scale=np.exp(-1)))

    def log_populations(p: Parameters) -> Floats:
        def growth(_: float, logs: Floats) -> Floats:
            hares, lynxes = np.exp(logs)
            return np.array([p["alpha"] - p["beta"] * lynxes, p["delta"] * hares - p["gamma"]])

        path = _runge_kutta(growth, np.log([p["hares"], p["lynxes"]]), [0, *data["ts"]])
        return path.reshape(-1, path.shape[-1]).T

    pelts = np.log([data["y_init"], *data["y"]])
    sds, groups = {"hare": "hare_sd", "lynx": "lynx_sd"}, ["hare", "lynx"] * len(pelts)
    noise = fes.GaussianNoise(pelts.ravel(), sds, groups=groups)
    return fes.Problem(priors, log_populations, noise, vectorized=True)


def one_comp_mm_elim_abs(data: dict[str, Any]) -> fes.Problem:
    """Return the problem of a drug's absorption and its Michaelis-Menten elimination."""

    def log_concentrations(p: Parameters) -> Floats:
        def change(time: float, c: Floats) -> Floats:
            dose = data["D"] * p["k_a"] * np.exp(-p["k_a"] * time)
            return (dose - p["V_m"] * c / (p["K_m"] + c)) / data["V"]

        path = _runge_kutta(change, np.zeros(len(p["k_a"])), [data["t0"], *data["times"]])
        with np.errstate(all="ignore"):
            return np.log(path[1:].T)

    priors = dict.fromkeys(("k_a", "K_m", "V_m", "sigma"), stats.halfcauchy())
    noise = fes.GaussianNoise(np.log(data["C_hat"]), "sigma")
    return fes.Problem(priors, log_concentrations, noise, vectorized=True)


def gp_pois_regr(data: dict[str, Any]) -> fes.Problem:
    """Return the problem of counts whose log rate is a field of unknown length and sd."""
    points = np.array(data["x"], dtype=float)
    field = fes.GaussianField.from_kernel(points, "squared_exponential", length="rho", sd="alpha")
    priors = {"rho": stats.gamma(25, scale=1 / 4), "alpha": stats.halfnorm(scale=2), "f": field}
    return fes.Problem(priors, lambda p: np.exp(p["f"]), fes.PoissonNoise(data["k"]))


@np.errstate(all="ignore")  # A path that blows up is a failed call.
def _runge_kutta(
    slope: Callable[[float, Floats], Floats], start: Floats, times: list[float]
) -> Floats:
    path, grid = [start], np.linspace(times[:-1], times[1:], _STEPS, endpoint=False).T
    for stretch, h in zip(grid, np.diff(times) / _STEPS, strict=True):
        y = path[-1]
        for time in stretch:
            k1 = slope(time, y)
            k2 = slope(time + h / 2, y + h / 2 * k1)
            k3 = slope(time + h / 2, y + h / 2 * k2)
            y = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(time + h, y + h * k3))
        path.append(y)
    return np.array(path)
