"""An inverse problem: priors, a solver and a likelihood."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

from fes_mpi.core.arrays import Definition, Floats, Parameters
from fes_mpi.core.errors import InputError, did_you_mean
from fes_mpi.core.labels import Shape
from fes_mpi.model.coarse import checked_coarse
from fes_mpi.model.forecasts import Forecasts, checked_forecasts
from fes_mpi.model.likelihoods import Likelihood
from fes_mpi.model.matching import Matcher
from fes_mpi.model.restriction import GridLike
from fes_mpi.model.space import Space
from fes_mpi.solvers.base import Solver


class Problem:
    """A Bayesian inverse problem.

    Parameters
    ----------
    parameters
        The prior of each parameter by name: a `GaussianField`, a `Vector`, a continuous
        distribution from `scipy.stats`, a constant or a `Tied`.
    forward
        Maps a dict of parameters to 1-D predictions, or to outputs by name: a function, an outside
        solver, or a callable object whose ``setup(context)`` and ``close()``, if it has them, run
        once per rank.
    likelihood
        A noise model, or a function ``(predictions, parameters) -> log-likelihood``.
    log_likelihood
        In place of `forward` and `likelihood`, for a code that returns only a log-likelihood.
    vectorized
        The functions take and return a leading batch axis.
    forecasts
        The names of further outputs, numbers or arrays, to keep with each draw. A dict gives for
        each name the outputs that it joins into a series, or its length. Among outputs without
        names, forecasts follow the predictions.
    coarse
        A cheaper approximation of `forward` or `log_likelihood`, of any kind that those may be. It
        only guides proposals, so the posterior is that of the fine solver however wrong it is.
    coarse_cost
        The time of a coarse call over that of a fine one; 0.1 by default.
    coarse_grids
        For some fields, the grid to which they are averaged for `coarse`: a shape, points, or a
        function of one field.
    """

    def __init__(
        self,
        parameters: Mapping[str, Any],
        forward: Callable[[Parameters], Any] | None = None,
        likelihood: Likelihood | Callable[[Floats, Parameters], Any] | None = None,
        *,
        log_likelihood: Callable[[Parameters], Any] | None = None,
        vectorized: bool = False,
        forecasts: Forecasts = (),
        coarse: Callable[[Parameters], Any] | None = None,
        coarse_cost: float | None = None,
        coarse_grids: Mapping[str, GridLike] | None = None,
    ) -> None:
        self.space = Space(parameters)
        self.solver = _the_solver(forward, likelihood, log_likelihood)
        self.likelihood = likelihood
        self.vectorized = vectorized
        self.forecasts = checked_forecasts(forecasts, self.space.priors)
        self.coarse = checked_coarse(coarse, coarse_cost, coarse_grids, self.space)
        if vectorized and isinstance(self.solver, Solver):
            raise InputError(
                f"A {type(self.solver).__name__} takes one set of parameters a call. "
                "Leave out vectorized."
            )
        for name in likelihood.scalar_names if isinstance(likelihood, Likelihood) else ():
            if name not in self.space.scalars:
                hint = did_you_mean(name, self.space.scalars) if self.space.scalars else ""
                raise InputError(
                    f"The likelihood reads {name!r}, which is no scalar parameter. "
                    f"Give it a prior in parameters. {hint}".rstrip()
                )
        labels = self.solver.output_labels if isinstance(self.solver, Solver) else None
        if labels is not None and (
            self.matcher().reads_names or len(labels.keys) == self.output_size
        ):
            self.matcher().match(labels)

    def matcher(self) -> Matcher:
        """Return a new matcher of the solver's outputs with the data and the forecasts."""
        noise = self.likelihood if isinstance(self.likelihood, Likelihood) else None
        return Matcher(noise, self.output_size, self.forecasts)

    @property
    def data(self) -> Floats | None:
        """The observations, if the likelihood is a noise model."""
        return self.likelihood.data if isinstance(self.likelihood, Likelihood) else None

    @property
    def output_size(self) -> int | None:
        """How many numbers the likelihood needs of the solver, if that is known before a call."""
        if self.likelihood is None:
            return 1
        return None if self.data is None else self.data.size

    @property
    def prediction_size(self) -> int:
        """How many predictions a draw keeps, as far as that is known before a call."""
        return 0 if self.data is None else self.data.size

    @property
    def forecast_shapes(self) -> dict[str, Shape]:
        """The shapes of the forecasts, as far as they are known before a call."""
        return {each.name: each.shape or () for each in self.forecasts}

    def definitions(self) -> dict[str, Definition]:
        """What a resume must leave unchanged, under the names that a message would use."""
        found: dict[str, Definition] = {"parameters": {"names": ", ".join(self.space.priors)}}
        found |= {f"prior of {n}": prior.definition() for n, prior in self.space.priors.items()}
        if self.forecasts:
            found["parameters"]["forecasts"] = ", ".join(each.name for each in self.forecasts)
        if self.coarse:
            found["parameters"]["coarse_cost"] = self.coarse.cost
        if isinstance(self.likelihood, Likelihood):
            found["likelihood"] = self.likelihood.definition()
        else:
            given_as = "log_likelihood" if self.likelihood is None else "a function of predictions"
            found["likelihood"] = {"kind": given_as}
        return found

    def replacing(self, **attributes: Any) -> "Problem":
        """A copy with another `space` or `solver`."""
        problem = copy.copy(self)
        vars(problem).update(attributes)
        return problem


def _the_solver(forward: Any, likelihood: Any, log_likelihood: Any) -> Callable[[Parameters], Any]:
    given = {"forward": forward, "likelihood": likelihood, "log_likelihood": log_likelihood}
    given = {name: value for name, value in given.items() if value is not None}
    if set(given) not in ({"forward", "likelihood"}, {"log_likelihood"}):
        raise InputError(
            "A problem needs forward together with likelihood, or log_likelihood alone; "
            f"it got {' and '.join(given) or 'none of them'}."
        )
    for name, value in given.items():
        if not callable(value):
            raise InputError(f"{name} must be callable, but is a {type(value).__name__}.")
    return log_likelihood if forward is None else forward
