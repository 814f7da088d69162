"""Find the Python objects that a config names as ``file.py:name`` or ``package.module:name``."""

import hashlib
import importlib
import importlib.util
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from fes_mpi.core.errors import InputError, did_you_mean
from fes_mpi.formats.text import locate, reading


def find_object(reference: str, folder: Path) -> Any:
    """Return the object that a reference names. An exception in the user's code passes as it is."""
    location, _, name = (part.strip() for part in reference.rpartition(":"))
    is_file = location.endswith(".py")
    if not _is_dotted(name) or not (is_file or _is_dotted(location)):
        raise InputError(
            f'{reference!r} names no Python object. Write "file.py:name" or "package.module:name".'
        )
    found = _import_file(locate(folder, location)) if is_file else _import_module(location, folder)
    for part in name.split("."):
        if not hasattr(found, part):
            raise InputError(f"{location} has no {name!r}. {_similar_name(part, found)}")
        found = getattr(found, part)
    return found


def _is_dotted(name: str) -> bool:
    return all(part.isidentifier() for part in name.split("."))


def _import_file(path: Path) -> ModuleType:
    with reading(path):
        path.open("rb").close()
    path = path.resolve()
    # The plain name lets its neighbours import the same module; the other never shadows one.
    names = [path.stem, f"{path.stem}_{hashlib.sha256(bytes(path)).hexdigest()[:12]}"]
    for name in names:
        if getattr(sys.modules.get(name), "__file__", None) == str(path):
            return sys.modules[name]
    name = names[1] if names[0] in sys.modules else names[0]
    _search_in(path.parent)
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[name]
        raise
    return module


def _import_module(name: str, folder: Path) -> ModuleType:
    _search_in(folder)
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise  # The module exists, and one of its own imports failed.
        raise InputError(
            f"There is no module {name!r}. Install it, or name a file, ending in .py."
        ) from None


def _search_in(folder: Path) -> None:
    """Let the user's code import its neighbours, as it can when run as a script."""
    if str(folder) not in sys.path:
        sys.path.insert(0, str(folder))


def _similar_name(name: str, owner: Any) -> str:
    public = [
        candidate
        for candidate in dir(owner)
        if not candidate.startswith("_") and not isinstance(sys.modules.get(candidate), ModuleType)
    ]
    return did_you_mean(name, public) if public else "Define it there."
