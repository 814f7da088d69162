"""The ``[parameters.NAME]`` tables: priors."""

from typing import Any

from fes_mpi.config.calls import call, typed
from fes_mpi.config.keys import KeyedError, as_table, blame, check_keys, choose, show
from fes_mpi.config.values import Values
from fes_mpi.core.errors import did_you_mean
from fes_mpi.priors import GaussianField, ScalarPrior

FIELDS = {
    name: getattr(GaussianField, name)
    for name, member in vars(GaussianField).items()
    if isinstance(member, classmethod) and not name.startswith("_")
}
_KINDS = ("field", "distribution", "object")
_USUAL_NAMES = {
    "normal": "norm",
    "gaussian": "norm",
    "lognormal": "lognorm",
    "exponential": "expon",
    "halfnormal": "halfnorm",
    "student-t": "t",
}


def read_prior(name: str, table: Any, values: Values) -> GaussianField | ScalarPrior:
    """Return the prior that a parameter's table describes."""
    key = f"parameters.{name}"
    table = as_table(key, table)
    if sum(kind in table for kind in _KINDS) != 1:
        hints = [did_you_mean(other.lower(), _KINDS) for other in table if other not in _KINDS]
        raise KeyedError(
            key,
            'give exactly one of field = "from_kernel" (or another constructor), distribution = '
            '"uniform" (or another of scipy.stats) and object = "file.py:name". '
            + next((hint for hint in hints if hint.startswith("Did")), ""),
        )
    if "field" in table:
        constructor = choose(f"{key}.field", table.pop("field"), FIELDS)
        return call(constructor, key, table, values, readers={"path": values.path})
    prior = values.object(key, table) if "object" in table else _distribution(key, table)
    with blame(key):
        return prior if isinstance(prior, GaussianField) else ScalarPrior(prior, name)


def _distribution(key: str, table: dict[str, Any]) -> Any:
    from scipy import stats  # Slow to import, and fields do not need it.

    families = {n: f for n, f in vars(stats).items() if isinstance(f, stats.rv_continuous)}
    name = table.pop("distribution")
    if not isinstance(name, str) or name not in families:
        usual = _USUAL_NAMES.get(str(name).lower(), str(name).lower())
        hint = did_you_mean(usual, families)
        raise KeyedError(
            f"{key}.distribution",
            f"{show(name)} is no continuous distribution of scipy.stats. "
            + (hint if hint.startswith("Did") else "Try uniform, norm, lognorm or gamma."),
        )
    shapes = (families[name].shapes or "").replace(",", " ").split()
    if name == "uniform" and table.keys() - {"loc", "scale"}:
        raise KeyedError(key, "uniform takes loc and scale only, and spans loc to loc + scale.")
    check_keys(key, table, [*shapes, "loc", "scale"], shapes)
    return families[name](**{n: typed(f"{key}.{n}", value, float) for n, value in table.items()})
