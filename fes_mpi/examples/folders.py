"""The example folders that ship with the package."""

import shutil
from pathlib import Path

from fes_mpi.core.errors import InputError, did_you_mean

FILES = Path(__file__).with_name("files")
CONFIG = "run.toml"
NAMES = tuple(sorted(config.parent.name for config in FILES.glob(f"*/{CONFIG}")))


def write_example(name: str, folder: str | Path) -> Path:
    """Copy an example's config, model and data into a folder, and return the config's path.

    Nothing is overwritten. A file that is there already with the same contents is left alone; one
    with other contents stops the copy before anything is written.
    """
    if name not in NAMES:
        raise InputError(f"There is no example {name!r}. {did_you_mean(name, NAMES)}")
    folder = Path(folder)
    try:
        for target, source in _missing_files(FILES / name, folder).items():
            _copy(source, target)
    except OSError as error:
        raise InputError(
            f"Cannot write the example to {folder}: {error.strerror}. "
            "Choose a folder that you can write to."
        ) from error
    return folder / CONFIG


def _missing_files(example: Path, folder: Path) -> dict[Path, Path]:
    """Map each file that `folder` lacks to its source."""
    missing = {}
    for source in sorted(example.rglob("*")):
        relative = source.relative_to(example)
        if source.is_dir() or "__pycache__" in relative.parts:
            continue
        target = folder / relative
        if not (target.exists() or target.is_symlink()):
            missing[target] = source
        elif not (target.is_file() and target.read_bytes() == source.read_bytes()):
            raise InputError(
                f"{target} exists and is not the example's file, so nothing was written. "
                "Choose another folder, or move that file away."
            )
    return missing


def _copy(source: Path, target: Path) -> None:
    """Copy a file so that it can be edited even if the installed one is read-only."""
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(source, target)
    if source.read_bytes().startswith(b"#!"):
        mode = target.stat().st_mode
        target.chmod(mode | (mode & 0o444) >> 2)  # whoever may read a script may run it
