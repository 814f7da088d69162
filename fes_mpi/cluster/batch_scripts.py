"""Write a batch script beside a config, from those that the package ships."""

import re
import shlex
from pathlib import Path

from fes_mpi.core.errors import InputError

# In the repository this is a link to the top-level slurm/, so there is one copy to maintain.
SCRIPTS = Path(__file__).with_name("slurm")
SCRIPT_NAME = "job.sbatch"


def write_batch_script(config_path: str | Path) -> Path:
    """Write ``job.sbatch`` beside a config, unless there is one, and return its path.

    It uses ``mpirun``, which unlike ``srun`` needs no setting that depends on the site.
    """
    config = Path(config_path)
    script = config.with_name(SCRIPT_NAME)
    setting = f"CONFIG={shlex.quote(config.name)}"
    template = (SCRIPTS / "mpirun.sbatch").read_text()
    text = re.sub(r"(?m)^CONFIG=.*", lambda _: setting, template, count=1)
    try:
        with script.open("x") as file:
            file.write(text)
    except FileExistsError:
        pass  # The user may have edited it.
    except OSError as error:
        raise InputError(
            f"Cannot write {script}: {error.strerror}. Choose a folder that you can write to."
        ) from error
    return script
