"""Analysis drivers written for Dakota's fork interface."""

import glob
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from fes_mpi.core import checks
from fes_mpi.core.arrays import Floats, Parameters
from fes_mpi.core.errors import InputError, SolverError
from fes_mpi.core.labels import Labels, labelled, labels_of, listed
from fes_mpi.core.messages import log
from fes_mpi.formats.numbers import parse_numbers, parse_token, split_tokens
from fes_mpi.solvers import parameter_values
from fes_mpi.solvers.child import Child
from fes_mpi.solvers.command import FileSolver
from fes_mpi.solvers.declaration import declares_options
from fes_mpi.solvers.plain_files import output_text, unreadable
from fes_mpi.solvers.selecting import SelectingSolver

# From here up, a shell says that a program could not start or was killed.
_SHELL_STATUSES = 126
_APREPRO_TAGS = {
    "variables": "DAKOTA_VARS",
    "functions": "DAKOTA_FNS",
    "derivative_variables": "DAKOTA_DER_VARS",
    "analysis_components": "DAKOTA_AN_COMPS",
    "eval_id": "DAKOTA_EVAL_ID",
    "metadata": "DAKOTA_METADATA",
}


@declares_options
class DakotaSolver(FileSolver, SelectingSolver):
    """Run a Dakota analysis driver for each call, as ``driver PARAMETERS RESULTS``.

    The two file names follow `command`, and also replace ``{PARAMETERS}`` and ``{RESULTS}`` in it.
    The values of `parameters` are the driver's variables.

    Parameters
    ----------
    aprepro
        Write the parameters file in the APREPRO format.
    names
        Descriptors for a parameter's values. The default is ``c``, or ``k_1``, ``k_2``, ...
    fixed
        State variables, numbers or strings, which follow the others and are not sampled.
    responses
        The responses' descriptors, or their number. The default is the data and the forecasts.
    analysis_components
        Strings to pass to the driver in the parameters file.
    parameters_file, results_file
        The two files' names in the call's folder.
    verbatim
        Add nothing to `command`.
    metadata
        The names of the numbers that follow the responses in the results file. They are not kept.
    check_status
        Count an exit status other than 0 as a failure even if there are results. Dakota does not.
    """

    aprepro: bool = False
    names: Mapping[str, Sequence[str]] | None = None
    fixed: Mapping[str, float | str] | None = None
    responses: int | Sequence[str] | None = None
    analysis_components: Sequence[str] = ()
    parameters_file: str = "params.in"
    results_file: str = "results.out"
    verbatim: bool = False
    metadata: Sequence[str] = ()
    check_status: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._aprepro = self.aprepro
        self._names = checks.table_of_words(self.names, "names")
        self._fixed = _state_variables(self.fixed, self.aprepro)
        self._metadata = _descriptors(checks.words(self.metadata, "metadata"))
        self._responses = _response_labels(self.responses)
        self._components = checks.words(self.analysis_components, "analysis_components")
        self._parameters_file = checks.inner_name(self.parameters_file, "parameters_file")
        results = checks.inner_name(self.results_file, "results_file")
        self._evaluations = 0
        self._has_warned = False
        self._writers = [self._write]
        self._readers = [(results, partial(read_results, metadata=len(self._metadata)))]
        self._own_files = [glob.escape(self._parameters_file), glob.escape(results)]
        files = {"{PARAMETERS}": self._parameters_file, "{RESULTS}": results}
        self._command.add_files(files, append=not self.verbatim)
        # As Dakota does, so that a driver finds the helpers beside it by their bare names.
        search_path = self._settings.get("PATH", os.environ.get("PATH", os.defpath))
        self._settings |= {
            "PATH": os.pathsep.join([".", str(self._base), search_path]),
            "DAKOTA_PARAMETERS_FILE": self._parameters_file,
            "DAKOTA_RESULTS_FILE": results,
        }

    def _attempt(self, parameters: Parameters) -> Floats:
        values = super()._attempt(parameters)
        labels, asked = labels_of(values), self._responses or _response_labels(values.size or None)
        if not asked or len(asked) != values.size:
            return values
        order = _order_of(asked, labels.keys)
        if isinstance(self.responses, Sequence):
            return labelled(values[order], Labels(tuple(asked)))
        if any(labels.keys):
            labels = labels._replace(keys=tuple(labels.keys[index] for index in order))
            return labelled(values[order], labels)
        return values

    def _has_answered(self, child: Child) -> bool:
        if self.check_status or not 0 < (child.status or 0) < _SHELL_STATUSES:
            return False
        name, read = self._readers[0]
        try:
            is_whole = read(child.folder / name).size >= (self.context.output_size or 1)
        except SolverError:
            return False
        if is_whole and not self._has_warned and self.context.worker == 0:
            self._has_warned = True
            log.warning(
                f"`{self._command}` wrote its results and exited with status {child.status}. As in "
                "Dakota, they count. Set `check_status` if that status marks a failure."
            )
        return is_whole

    def _default_responses(self) -> list[str] | None:
        names = self.context.output_names
        if names and all(len(name.split()) == 1 for name in names):
            return list(names)
        return _response_labels(self.context.output_size)

    def _write(self, parameters: Parameters, place: Callable[[str], Path]) -> None:
        self._evaluations += 1
        entries = self._entries(self._selected(parameters))
        if self._aprepro:
            lines = [f"{'':20}{{ {tag:<15} = {value:>23} }}\n" for value, tag in entries]
        else:
            lines = [f"{value:>43} {tag}\n" for value, tag in entries]
        place(self._parameters_file).write_text("".join(lines), encoding="utf-8")

    def _entries(self, arrays: Mapping[str, Floats]) -> Iterator[tuple[object, str]]:
        """The value and the tag of each line of the parameters file."""
        names = {n: each for n, each in self.context.element_names.items() if n in arrays}
        labels = _descriptors([*parameter_values.labels(arrays, names | self._names), *self._fixed])
        sampled = [f"{number:.16e}" for number in parameter_values.joined(arrays).tolist()]
        responses = self._responses or self._default_responses()
        if responses is None:
            raise InputError("Set `responses`: the driver must be told how many to compute.")
        quote, driver = '"' * self._aprepro, Path(self._command.words[0]).name
        blocks: dict[str, Sequence[tuple[object, str]]] = {
            "variables": list(zip([*sampled, *self._fixed.values()], labels, strict=True)),
            "functions": [(1, f"ASV_{i}:{name}") for i, name in enumerate(responses, 1)],
            "derivative_variables": [
                (i, f"DVV_{i}:{name}") for i, name in enumerate(labels[: len(sampled)], 1)
            ],
            "analysis_components": [
                (quote + text + quote, f"AC_{i}:{driver}")
                for i, text in enumerate(self._components, 1)
            ],
        }
        for title, block in blocks.items():
            yield len(block), self._tag(title)
            yield from block
        number = (self._evaluations - 1) * self.context.workers + self.context.worker + 1
        yield number, self._tag("eval_id")
        yield len(self._metadata), self._tag("metadata")
        yield from ((quote + name + quote, f"MD_{i}") for i, name in enumerate(self._metadata, 1))

    def _tag(self, title: str) -> str:
        return _APREPRO_TAGS[title] if self._aprepro else title


def read_results(path: Path, metadata: int = 0) -> Floats:
    """Return the function values of a results file, shape (m,), or raise `SolverError`."""
    text = output_text(path).strip()
    if text[:4].lower() == "fail":
        raise SolverError(f"{path.name} says {text[:200]!r}", cause="reported")
    numbers, keys, may_be_label = [], [], False
    for token in split_tokens(text):
        if token.startswith("["):  # gradients, from a driver that ignores the request
            metadata = 0  # they follow the gradients
            break
        if is_number := _is_number(token):
            numbers.append(token)
            keys.append("")
        elif may_be_label:
            keys[-1] = token
        else:
            raise unreadable(path, f"{token[:40]!r} is not a number")
        may_be_label = is_number
    try:
        values = parse_numbers(" ".join(numbers))
    except ValueError as error:
        raise unreadable(path, error) from None
    is_labelled = any(keys) and len(keys) == values.size
    if metadata:
        values, keys = values[:-metadata], keys[:-metadata]
        is_labelled = is_labelled and any(keys)
    return labelled(values, Labels(tuple(keys), loose=True) if is_labelled else None)


def _order_of(asked: list[str], keys: Sequence[str]) -> list[int]:
    """Where each response is. As in Dakota, labels that are no descriptors may be any words."""
    if not set(asked) <= set(keys):
        asked, keys = [name.casefold() for name in asked], [key.casefold() for key in keys]
    place = {key: index for index, key in enumerate(keys)}
    if len(place) == len(asked) and place.keys() == set(asked):
        return [place[name] for name in asked]
    known = set(asked)
    for key, name in zip(keys, asked, strict=False):
        if key in known and key != name:
            raise SolverError(
                f"the results have the label {key!r} in the place of {name!r}, and lack "
                f"{listed([each for each in asked if each not in place])}. Label each value with "
                "its descriptor in `responses`",
                cause="mismatched output",
            )
    return list(range(len(asked)))


def _is_number(token: str) -> bool:
    try:
        return bool(parse_token(token))
    except ValueError:
        return False


def _state_variables(fixed: Any, aprepro: bool) -> dict[str, float | str]:
    variables = checks.table(fixed, "fixed")
    for name, value in variables.items():
        if not isinstance(value, str):
            checks.table_of_numbers({name: value}, "fixed")
        elif not (value.strip() and value.isprintable()) or (aprepro and '"' in value):
            raise InputError(f"`fixed.{name}` must be one line of plain text, not {value!r}.")
        elif aprepro:
            variables[name] = f'"{value}"'
    return variables


def _response_labels(responses: Any) -> list[str] | None:
    if responses is None:
        return None
    if isinstance(responses, Sequence):
        return _descriptors(checks.distinct_words(responses, "responses") or [])
    return [
        f"response_fn_{i + 1}" for i in range(checks.whole_number(responses, "responses", least=1))
    ]


def _descriptors(labels: list[str]) -> list[str]:
    seen: set[str] = set()
    for label in labels:
        if label in seen or len(label.split()) != 1:
            raise InputError(
                f"{label!r} cannot be a Dakota descriptor: each is one word and unique. "
                "Rename it, or set `names`."
            )
        seen.add(label)
    return labels
