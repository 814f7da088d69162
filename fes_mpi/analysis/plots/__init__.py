"""Pictures of a run, drawn without a screen. They need the extra "plot"."""

from pathlib import Path

from fes_mpi.analysis.optional import require
from fes_mpi.analysis.quantities import require_draws
from fes_mpi.core.errors import InputError
from fes_mpi.storage.reader import StoredRun

_MAKER = "fes_mpi"
# Parameter names are text, never formulas.
_STYLE = {"text.parse_math": False, "text.usetex": False, "font.size": 9, "legend.frameon": False}


def plot_run(stored: StoredRun, folder: str | Path) -> list[Path]:
    """Write every picture that suits the run as a PNG file, and return the paths.

    Earlier pictures from this function are replaced; any other file is left alone.
    """
    matplotlib = require("matplotlib", "plot")
    from fes_mpi.analysis.plots import chains, fields, predictive

    require_draws(stored)
    paths = []
    with matplotlib.rc_context(_STYLE):
        for module in (chains, fields, predictive):
            for name, figure in module.figures(stored):
                path = Path(folder) / f"{name}.png"
                try:
                    path.parent.mkdir(parents=True, exist_ok=True)
                    _check_replaceable(path)
                    figure.savefig(path, dpi=130, metadata={"Software": _MAKER})
                except OSError as error:
                    raise InputError(
                        f"Cannot write {path}: {error.strerror}. Choose another folder."
                    ) from None
                paths.append(path)
    return paths


def _check_replaceable(path: Path) -> None:
    if path.exists():
        with path.open("rb") as file:
            head = file.read(256)
        if head and f"Software\0{_MAKER}".encode() not in head:
            raise InputError(
                f"{path} exists and is no picture of a run. Move it, or choose another folder."
            )
