"""Digests of what a solver's answers rest on: its code, the values that it holds, and its files."""

import contextlib
import ctypes
import dis
import functools
import hashlib
import os
import random
import re
import sys
import sysconfig
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from fes_mpi.solvers.program import ProgramSolver
from fes_mpi.solvers.retrying import RetryingSolver

_LIBRARIES = (
    *map(sysconfig.get_path, ("stdlib", "platstdlib")),
    str(Path(__file__).parents[1]),
    *("/dev/fd", "/etc", "/proc", "/sys"),
)
#: Options of an outside solver that say how to call it, and not what it answers.
_HOW = {"base", "connect_timeout", "context", "keep_failures", "retries", "scratch", "timeout"}
#: These hold what differs from one process to the next.
_OPAQUE = (np.random.Generator, np.random.RandomState, random.Random, type(os.environ))
_JOB_VARIABLE = re.compile(
    r"(SLURM|PBS|PMIX?|OMPI|MPI|OMP|CUDA|SSH)_.*|.*(PATH|PWD|TMPDIR)|HOME|HOSTNAME|DISPLAY|TERM|_"
)
_JOB_OUTPUT = re.compile(r".*(\.log|\.pyc|-\d+\.out)|nohup\.out")
#: The entries of a larger collection share one digest.
_LABELLED_ENTRIES = 100
_LONGEST_SCRIPT_BYTES = 1 << 20
#: Computed numbers differ in their last bits between CPU types.
_BITS = 40


class Survey:
    """Follows all that a solver refers to, as far as the code of installed libraries.

    Parameters
    ----------
    folder
        The job's output. It is left out, and paths count from it, so that a project may move.

    Attributes
    ----------
    values
        A digest for each function and value, by the way to it from the solver.
    files
        Those that it names, or that its scripts do.
    """

    def __init__(self, solver: Any, folder: Path) -> None:
        self.files: set[Path] = set()
        self._folder = folder
        self._scripts: set[Path] = set()
        self._variables: set[str] = set()
        digests: dict[str, Any] = defaultdict(hashlib.sha256)
        seen: dict[int, tuple[str, Any]] = {}
        # Each with the folder in which its file names are looked up, and whether it has a label.
        pending = deque([("forward", solver, Path.cwd(), True)])
        while pending:
            label, value, self._base, labelled = pending.popleft()
            own = self._plain(value)
            if own is None and id(value) in seen:
                own = seen[id(value)][0]
            elif own is None:
                seen[id(value)] = label, value
                parts = self._parts(value)
                own = repr(list(parts))
                labelled &= len(parts) <= _LABELLED_ENTRIES or not next(iter(parts)).startswith("[")
                pending += (
                    (label + name * labelled, part, self._base, labelled)
                    for name, part in parts.items()
                )
            digests[label].update(own.encode(errors="replace") + b"\0")
        variables = [(name, os.environ[name]) for name in sorted(self._variables)]
        digests["the environment"].update(repr(variables).encode())
        self.values = {label: digest.hexdigest()[:16] for label, digest in digests.items()}

    def _plain(self, value: Any) -> str | None:
        """The text that stands for a value without parts."""
        if isinstance(value, str | Path):
            return self._text(str(value))
        if isinstance(value, np.ndarray | np.generic | float) and not np.ma.isMaskedArray(value):
            return None if np.asarray(value).dtype.hasobject else array_digest(value)
        if isinstance(value, int | complex | bytes | None):
            return repr(value)
        return type(value).__name__ if isinstance(value, _OPAQUE) else None

    def _text(self, text: str) -> str:
        """It may name a file, or a variable of the environment."""
        self._add_variable(text)
        for base in {self._base, Path.cwd()}:
            self._add(base / os.path.expanduser(text.replace("\0", "")))  # noqa: PTH111
        return portable(Path(text), self._folder) if text.startswith("/") else text

    def _parts(self, value: Any) -> dict[str, Any]:
        """What it consists of, by how a label goes on to each."""
        if isinstance(value, dict):
            if all(isinstance(key, str | int) for key in value):
                return {f"[{key!r}]": part for key, part in value.items()}
            value = list(value.items())
        if isinstance(value, set | frozenset):
            value = sorted(value, key=repr)
        if type(value) in (list, tuple):
            return {f"[{index}]": part for index, part in enumerate(value)}
        return {f".{name}" * bool(name): part for name, part in self._members(value).items()}

    def _members(self, value: Any) -> Mapping[str, Any]:
        """By name; what has none counts as the value itself."""
        match value:
            case FunctionType():
                return self._function(value)
            case CodeType():
                return {"": (value.co_code, value.co_names, value.co_consts)}
            case MethodType():
                return {"": value.__func__, "self": value.__self__}
            case functools.partial():
                return {"": value.func, "args": value.args, **value.keywords}
            case staticmethod() | classmethod():
                return {"": value.__func__}
            case property():
                return {"": value.fget}
            case functools.cached_property():
                return {"": value.func}
            case ModuleType() | type():
                return self._namespace(value)
            case ctypes.CDLL():
                return {"": value._name}
            case RetryingSolver():
                return self._outside(value)
        if hasattr(type(value), "__dlpack__") and hasattr(value, "tolist"):  # A tensor.
            return {"": value.tolist()}
        attributes = getattr(value, "__dict__", {})
        if "__wrapped__" in attributes:  # Cached or compiled.
            return {"": attributes["__wrapped__"]}
        if attributes and _users_file(type(value)) and not isinstance(value, list | tuple):
            return {"__class__": type(value), **attributes}
        try:
            recipe = value.__reduce_ex__(2)
        except Exception:  # A handle: a file, a lock or a communicator.
            return {"": type(value)}
        if isinstance(recipe, str):
            return {"": recipe}
        return {"": [list(part) if isinstance(part, Iterator) else part for part in recipe]}

    def _function(self, function: FunctionType) -> dict[str, Any]:
        code, found = function.__code__, {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # Not yet assigned.
                found[name] = cell.cell_contents
        if not _is_users(Path(code.co_filename)) or code.co_filename.startswith("<frozen"):
            return {"": function.__qualname__, **found}
        self._base = Path(code.co_filename).absolute().parent
        known = function.__globals__.keys() - {"__file__", "__name__"}
        for step in _instructions(code):
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in known:
                found[step.argval] = function.__globals__[step.argval]
            elif step.opname == "IMPORT_NAME":
                self._add_module(self._base, step.argval)
        defaults = function.__defaults__, function.__kwdefaults__
        return {"": code, "defaults": defaults, **found, **_public(function)}

    def _namespace(self, owner: ModuleType | type) -> dict[str, Any]:
        if not (file := _users_file(owner)):
            return {"": owner.__name__}
        if file.suffix == ".so":
            self._add(file)
        self._base = file.parent
        return {"": getattr(owner, "__bases__", ()), **_public(owner)}

    def _outside(self, solver: RetryingSolver) -> dict[str, Any]:
        options = {n: v for n, v in vars(solver).items() if n not in _HOW and n[0] != "_"}
        if not isinstance(solver, ProgramSolver):
            return {"": type(solver), **options}
        self._base, words, given = solver.sources(self._folder)
        given = {name: path for name, path in given.items() if is_input(path, self._folder)}
        self.files.update(given.values())
        for word in words:
            self._add_script(given.get(os.path.normpath(word), self._base / word))
        cited = [self._text(part) for word in words for part in re.split("[$={}]", word)]
        command = solver.command if solver.shell else cited
        return {"": type(solver), **options, "command": repr(command), "template": repr([*given])}

    def _add(self, path: Path) -> bool:
        if is_one := is_input(path, self._folder):
            self.files.add(path)
        return is_one

    def _add_variable(self, name: str) -> None:
        if name.isidentifier() and name in os.environ and not _JOB_VARIABLE.fullmatch(name):
            self._variables.add(name)

    def _add_module(self, folder: Path, name: str) -> None:
        path = folder.joinpath(*name.split("."))
        self._add_script(Path(f"{path}.py"))
        self._add_script(path / "__init__.py")

    def _add_script(self, path: Path) -> None:
        """With the files that it names, and the modules beside it that it imports."""
        path = Path(os.path.normpath(path))
        if path in self._scripts or not self._add(path):
            return
        self._scripts.add(path)
        if path.stat().st_size > _LONGEST_SCRIPT_BYTES or not os.access(path, os.R_OK):
            return
        text = re.sub("#.*", "", os.fsdecode(path.read_bytes()))
        for word in set(re.findall(r"[\w./+-]+", text)):
            self._add_variable(word.partition("/")[0])
            for named in (path.parent / word, path.parent / word.lstrip("/")):  # as in $HERE/rain
                (self._add_script if named.suffix in (".py", ".sh") else self._add)(named)
        for package, names in re.findall(r"(?:from +([\w.]+) +)?import +([\w., ]+)", text):
            for name in ["", *re.findall(r"[\w.]+", names)]:
                self._add_module(path.parent, f"{package}.{name}")


def array_digest(values: Any) -> str:
    """A digest in which each entry counts, however small it is beside the others."""
    array = np.asarray(values)
    digest = hashlib.sha256(f"{array.shape}{array.dtype}".encode())
    for start in range(0, array.size, step := 1 << 20):
        piece = array.flat[start : start + step]
        if array.dtype == np.float64:
            piece = (piece.view(np.uint64) + (1 << 51 - _BITS)) >> 52 - _BITS
        digest.update(piece.tobytes())
    return digest.hexdigest()[:16]


def is_input(path: Path, folder: Path) -> bool:
    """Whether it is a file of the user's, and neither a log nor part of the output `folder`."""
    is_file = os.path.isfile(path)  # noqa: PTH113 (Path raises on a long name)
    is_output = is_file and (path.is_relative_to(folder) or _JOB_OUTPUT.fullmatch(path.name))
    return is_file and not is_output and _is_users(path)


def _is_users(path: Path) -> bool:
    """Whether a file belongs to neither the system nor an installed library."""
    is_installed = "site-packages" in path.parts or "dist-packages" in path.parts
    return not is_installed and not any(path.is_relative_to(folder) for folder in _LIBRARIES)


def portable(path: Path, folder: Path) -> str:
    """An absolute path, as seen from a folder with which it may have moved."""
    is_near = path.parts[:2] == folder.parts[:2]
    return os.path.relpath(path, folder) if is_near else str(path)


def _users_file(owner: ModuleType | type) -> Path | None:
    module = owner if isinstance(owner, ModuleType) else sys.modules.get(owner.__module__)
    members = vars(module) if module else {"__name__": "__main__"}
    # A notebook has no file, nor has a package that is only a folder.
    place = members.get("__file__") or next(iter(members.get("__path__", ())), None)
    if place is None and members.get("__name__") == "__main__":
        place = "__main__"
    return Path(place).absolute() if place and _is_users(Path(place)) else None


def _public(owner: Any) -> dict[str, Any]:
    """Its members, less Python's own notes such as its line and its file."""
    return {
        name: member
        for name, member in vars(owner).items()
        if not name.startswith("__") or isinstance(member, FunctionType)
    }


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _instructions(inner)
