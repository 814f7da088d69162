"""The folders that `kill -9` could leave, taken at each step that changes a run's files."""

import shutil
from pathlib import Path

import pytest

from fes_mpi.storage import files, volume


def after_each_step(folder, work, copies):
    """Do `work`, and return copies of `folder` as it was around each sync, rename and removal."""
    taken = []

    def copy():
        place = copies / str(len(taken))
        taken.append(shutil.copytree(folder, place, ignore=shutil.ignore_patterns(".claim")))

    def watch(owner, name, applies=lambda *arguments: True):
        original = getattr(owner, name)

        def step(*arguments, **options):
            original(*arguments, **options)
            if applies(*arguments):
                copy()

        patch.setattr(owner, name, step)

    with pytest.MonkeyPatch.context() as patch:
        watch(files, "sync")  # It precedes and follows each rename.
        watch(Path, "unlink", lambda path: path.suffix == ".h5")
        watch(volume.Volume, "write", lambda _, key, *rest: key == "parameters/u")
        work()
    return taken
