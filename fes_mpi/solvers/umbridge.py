"""Models served over HTTP by the UM-Bridge protocol, version 1."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import field
from typing import Any

import numpy as np

from fes_mpi.core import checks
from fes_mpi.core.arrays import Floats, Parameters
from fes_mpi.core.errors import InputError, RunError, SolverError, did_you_mean
from fes_mpi.solvers import parameter_values
from fes_mpi.solvers.connection import Broken, Connection, Dropped, Unreachable
from fes_mpi.solvers.declaration import declares_options
from fes_mpi.solvers.selecting import SelectingSolver

#: The protocol's errors that no other parameter values would avoid.
_SETUP_ERRORS = ("ModelNotFound", "UnsupportedFeature", "InvalidInput")
_SECONDS_BETWEEN_TRIES = 0.2
_SERVER_ERROR = 500


@declares_options
class UMBridgeSolver(SelectingSolver):
    """Evaluate a UM-Bridge model.

    The parameters' values, one after another, fill the model's input vectors, and its output
    vectors are joined. A server that cannot be reached stops the run: it is never a rejection.

    Parameters
    ----------
    url
        The server, or several with the same model. Ranks share them out evenly, and a rank
        moves on to the next if its own is down.
    model
        The model's name, if the server has several.
    config
        The model's own options, sent with each request.
    connect_timeout
        Seconds to keep trying while no server can be reached.
    """

    url: str | Sequence[str] = field(kw_only=False)
    model: str | None = None
    config: Mapping[str, Any] | None = None
    connect_timeout: float = 30.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._connect_timeout = checks.seconds(self.connect_timeout, "connect_timeout")
        urls = checks.words(self.url, "url")
        if not urls:
            raise InputError("`url` must name a server, such as 'http://localhost:4242'.")
        self._servers = [Connection(url, self._connect_timeout) for url in urls]
        self._model = self.model
        self._config = checks.json_table(self.config, "config")
        self._input_sizes: list[int] | None = None
        self._moves = 0

    def __repr__(self) -> str:
        return f"UMBridgeSolver({[server.url for server in self._servers]!r})"

    def close(self) -> None:
        """Close the connections."""
        self._input_sizes, self._moves = None, 0
        for server in self._servers:
            server.close()

    @property
    def _server(self) -> Connection:
        return self._servers[(self.context.worker + self._moves) % len(self._servers)]

    def _open(self) -> list[int]:
        """Check the model against the problem, and return the sizes of its input vectors."""
        if self._input_sizes is None:
            try:
                self._model = self._choose_model(self._ask("Info")["models"])
                support = self._ask("ModelInfo", name=self._model)["support"]
                request = {"name": self._model, "config": self._config}
                inputs = [int(n) for n in self._ask("InputSizes", **request)["inputSizes"]]
                outputs = sum(self._ask("OutputSizes", **request)["outputSizes"])
                self._check_model(support["Evaluate"], outputs)
            except (SolverError, LookupError, TypeError) as error:
                raise InputError(
                    f"{self._server.url} does not answer as a UM-Bridge server ({error}). "
                    "Check `url` and `config`. Behind a batch queue, `timeout` must allow for it."
                ) from None
            self._input_sizes = inputs
        return self._input_sizes

    def _attempt(self, parameters: Parameters) -> Floats:
        sizes = self._open()
        arrays = self._selected(parameters)
        numbers = parameter_values.joined(arrays)
        _check_inputs({name: array.size for name, array in arrays.items()}, sizes)
        vectors = [part.tolist() for part in np.split(numbers, np.cumsum(sizes)[:-1])]
        answer = self._ask("Evaluate", name=self._model, input=vectors, config=self._config)
        try:  # null, which some servers send for NaN, converts to NaN
            return np.concatenate([np.array(part, dtype=float) for part in answer["output"]])
        except (LookupError, TypeError, ValueError, OverflowError):
            message = f"its answer has no output vectors: {str(answer)[:200]}"
            raise SolverError(message, cause="unreadable output") from None

    def _report(self, error: SolverError) -> str:
        return f"The model {self._model!r} at {self._server.url} failed: {error}."

    def _ask(self, route: str, **request: Any) -> Any:
        """Return the server's answer, or raise what its error means."""
        # A load balancer answers Info itself, and all else only once a batch job has started.
        waits = {"Info": self._connect_timeout, "Evaluate": self._timeout}
        seconds = waits.get(route, max(self._timeout, self._connect_timeout))
        try:
            status, answer = self._reach(route, request, seconds)
        except Dropped:  # perhaps a crash that another rank's request caused
            try:
                status, answer = self._reach(route, request, seconds)
            except Dropped as error:
                self._reach("Info", {}, self._connect_timeout, patient=True)
                raise SolverError(f"the server hung up twice ({error})", cause="exit") from None
        problem = answer.get("error") if isinstance(answer, dict) else None
        if isinstance(problem, dict) and problem.get("type") in _SETUP_ERRORS:
            raise InputError(f"{self._server.url} refuses the request: {problem.get('message')}")
        if problem or status != 200:
            details = " ".join(str(problem or answer).split())[:500]
            raise SolverError(f"HTTP status {status}, {details}", cause="reported")
        return answer

    def _reach(
        self, route: str, request: dict[str, Any], seconds: float, patient: bool = False
    ) -> tuple[int, Any]:
        """Send a request to the first server that takes it; if `patient`, that answers it."""
        deadline = time.monotonic() + self._connect_timeout
        while True:
            broken = 0
            for _ in self._servers:
                try:
                    return self._exchange(route, request, seconds)
                except (Unreachable, Dropped, Broken) as error:
                    if isinstance(error, Dropped) and not patient:
                        raise
                    reason = f"{self._server.url}: {error}"
                    broken += isinstance(error, Broken)
                    self._moves += 1
            if broken == len(self._servers):
                raise RunError(
                    f"The UM-Bridge server has an outage ({reason}). Restart it, and the same "
                    "command resumes the run."
                )
            if time.monotonic() >= deadline:
                kind = InputError if self._input_sizes is None else RunError
                raise kind(
                    f"No UM-Bridge server answered for {self._connect_timeout:g} s ({reason}). "
                    "Start it, check `url`, and run the same command again."
                )
            self._stop_if_told(within=_SECONDS_BETWEEN_TRIES)

    def _exchange(self, route: str, request: dict[str, Any], seconds: float) -> tuple[int, Any]:
        status, answer = self._server.exchange(route, request, seconds, self.context)
        # A model's exception and a balancer without a worker give the same status. Only the
        # second also fails a request that holds no parameters.
        if route == "Evaluate" and status >= _SERVER_ERROR:
            question = {"name": self._model, "config": self._config}
            patience = max(seconds, self._connect_timeout)
            try:
                check, _ = self._server.exchange("InputSizes", question, patience, self.context)
            except SolverError as error:
                raise Broken(f"HTTP status {status}, and then {error}") from None
            if check >= _SERVER_ERROR:
                raise Broken(f"HTTP status {check}, even when asked for the model's sizes")
        return status, answer

    def _choose_model(self, models: list[str]) -> str:
        if self._model in models or (self._model is None and len(models) == 1):
            return self._model or models[0]
        hint = did_you_mean(str(self._model or ""), models)
        raise InputError(f"`model` must name a model of {self._server.url}. {hint}")

    def _check_model(self, evaluates: bool, outputs: int) -> None:
        if not evaluates:
            raise InputError(f"The model {self._model!r} does not support Evaluate.")
        if self.context.output_size not in (None, outputs):
            raise InputError(
                f"The model {self._model!r} returns {outputs} numbers, but the problem needs "
                f"{self.context.output_size}. Check the data, `model` and `config`."
            )


def _check_inputs(given: dict[str, int], sizes: list[int]) -> None:
    """Refuse another total, and the right sizes in another order."""
    mine = list(given.values())
    if sum(mine) != sum(sizes) or (mine != sizes and sorted(mine) == sorted(sizes)):
        raise InputError(
            f"The model takes input vectors of sizes {sizes}, but the parameters have {given}. "
            "Choose and order them with `parameters`."
        )
