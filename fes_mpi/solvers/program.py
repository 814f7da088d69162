"""What solvers that start a program share: its folder, its environment and its failures."""

import errno
import os
import re
import subprocess
from collections.abc import Mapping, Sequence
from dataclasses import field
from pathlib import Path
from typing import IO, Any

from fes_mpi.core import checks
from fes_mpi.core.errors import FesError, InputError, RunError, SolverError
from fes_mpi.solvers import environment, failed_calls
from fes_mpi.solvers.child import Child
from fes_mpi.solvers.command_line import CommandLine
from fes_mpi.solvers.declaration import declares_options
from fes_mpi.solvers.retrying import RetryingSolver
from fes_mpi.solvers.workspace import StartingFiles, Workspace, default_scratch, read_template

#: The statuses by which a shell or the loader says that it could not start a program.
_CANNOT_START = (126, 127)
_START_REMEDIES = {
    errno.EACCES: "Make it executable with chmod +x. If it is in `template`, `scratch` must "
    "allow programs to run.",
    errno.ENOEXEC: "A script needs a first line such as #!/bin/sh, and a compiled program must "
    "be built for this machine.",
    errno.ENOENT: "If it is a script, check the interpreter on its #! line, and that its lines "
    "do not end in CR LF.",
}


@declares_options
class ProgramSolver(RetryingSolver):
    """A solver that runs a command in a private folder.

    Parameters
    ----------
    command
        The program and its arguments; one string if `shell` is set. Programs and scripts that
        it names are found in `template`, else from `base`.
    template
        A folder whose contents each call's folder starts with.
    links
        Glob patterns in `template` to link instead of copying: large files that are only read.
    scratch
        Where the calls' folders go; ``$VARIABLES`` are expanded on each rank. The default is
        ``$SLURM_TMPDIR``, ``$TMPDIR`` or ``/tmp``.
    base
        Where relative paths start. The default is the current folder.
    env
        Variables to add to the program's environment, which has none of the MPI launcher's.
    shell
        Run `command` by ``/bin/sh``.
    keep_failures
        How many failed calls to keep in the run's folder, over all ranks and resumes.
    """

    command: Sequence[str | Path] | str = field(kw_only=False)
    template: str | Path | None = None
    links: Sequence[str] = ()
    scratch: str | Path | None = None
    base: str | Path | None = None
    env: Mapping[str, str] | None = None
    shell: bool = False
    keep_failures: int = 5

    def __post_init__(self) -> None:
        super().__post_init__()
        self._base = checks.path_from("." if self.base is None else self.base, "base", Path.cwd())
        self._command = CommandLine(self.command, self.shell, self._base)
        self._links = checks.words(self.links, "links")
        self._template = _template_folder(self._base, self.template, self._links)
        self._scratch = (
            None if self.scratch is None else checks.path_from(self.scratch, "scratch", Path())
        )
        self._settings = checks.table_of_variables(self.env, "env")
        self._keep_failures = checks.whole_number(self.keep_failures, "keep_failures")
        # Patterns of the files that a call writes, and the files on its standard streams.
        self._own_files: Sequence[str] = ()
        self._stdin: str | None = None
        self._stdout: str | None = None
        self._workspace: Workspace | None = None
        self._child: Child | None = None
        self._has_worked = False

    def __repr__(self) -> str:
        return f"{type(self).__name__}({str(self._command)!r})"

    def close(self) -> None:
        """End all children and remove the scratch folder."""
        try:
            self._dismiss()
        finally:
            workspace, self._workspace = self._workspace, None
            if workspace is not None:
                workspace.close()

    def sources(self, output: Path) -> tuple[Path, list[str], dict[str, Path]]:
        """Return its base folder, its command's words, and the template's files by name."""
        given = self._starting_files(self._scratch_folder(), output)
        linked = {
            f"{name}/{path.relative_to(folder)}": path
            for name, folder in given.links.items()
            for path in sorted(folder.rglob("*") if folder.is_dir() else ())
        }
        return self._base, self._command.words, given.copies | given.links | linked

    def _open(self) -> Workspace:
        if self._workspace is None:
            scratch = self._scratch_folder()
            starting_files = self._starting_files(scratch)
            inherited = environment.inherited_environment()
            search_path = (inherited | self._settings).get("PATH", os.defpath)
            self._arguments = self._command.resolve(starting_files, self._own_files, search_path)
            workspace = Workspace(scratch, starting_files)
            nested = environment.nested_launch_settings(self._command.words, workspace.root)
            variables = {**inherited, **nested, **self._settings, workspace.watchdog.mark: "1"}
            self._environment = {os.fsencode(k): os.fsencode(v) for k, v in variables.items()}
            self._places_to_keep = self._keep_failures
            self._workspace = workspace
        return self._workspace

    def _start(self, folder: Path, stdin: int | IO[bytes], stdout: int | IO[bytes]) -> Child:
        arguments, workspace = self._arguments, self._open()
        try:
            process = subprocess.Popen(
                environment.on_this_node(arguments),
                cwd=folder,
                env={**self._environment, b"PWD": os.fsencode(folder)},
                stdin=stdin,
                stdout=stdout,
                stderr=subprocess.PIPE,
                bufsize=0,
                start_new_session=True,
            )
        except OSError as error:
            raise _start_error(arguments[0], error) from None
        self._child = Child(process, folder, workspace.watchdog)
        workspace.release()
        return self._child

    def _exit_error(self, child: Child) -> FesError:
        if child.status in _CANNOT_START and not self._has_worked:
            return InputError(
                f"`{self._command}` could not start a program (exit status {child.status}). "
                f"{failed_calls.last_words(child)}\nEach call runs in a folder of its own: give "
                "full paths or use `template`, and load the modules that the solver needs."
            )
        return child.exit_error()

    def _dismiss(self) -> None:
        """End the child and remove its folder."""
        if self._child is not None:
            self._child.finish()
            self._open().remove(self._child.folder)
            self._child = None

    def _report(self, error: SolverError) -> str:
        workspace, child = self._open(), self._child
        assert child is not None
        workspace.check_space()
        lines = [f"`{self._command}` failed: {error}.", failed_calls.last_words(child)]
        if absent := self._command.outside_words(workspace.starting_files, self._own_files):
            lines += [
                f"{word} is in {self._base}, but each call runs in a folder of its own: "
                "put the file in `template`, or give its full path."
                for word in absent
                if word in self._arguments[1:] or self._arguments[0] == "/bin/sh"
            ]
        if place := self._keep(child, f"{error.cause}: {error}"):
            lines.append(f"The call is kept in {place}; repeat.sh there runs it again.")
        return "\n".join(lines)

    def _keep(self, child: Child, reason: str) -> Path | None:
        if self.context.failure_folder is None or not self._places_to_keep:
            return None
        script = failed_calls.repeat_script(
            self._arguments, self._settings, self._stdin, self._stdout
        )
        folder = self.context.failure_folder
        place = failed_calls.keep(child, reason, script, folder, self._places_to_keep)
        if place is None:
            self._places_to_keep = 0
        return place

    def _scratch_folder(self) -> Path:
        if self._scratch is None:
            return default_scratch()
        expanded = os.path.expandvars(self._scratch)
        if unset := re.search(r"\$\{?(\w+)", expanded):
            raise InputError(f"`scratch` uses the variable {unset[1]}, which is not set here.")
        return self._base / expanded

    def _starting_files(self, scratch: Path, *outputs: Path) -> StartingFiles:
        if self._template is None:
            return StartingFiles()
        # With the config's folder as the template, the run and the scratch may be inside it.
        leave_out = [scratch, *scratch.glob("fes-mpi-*"), *outputs]
        if kept := self.context.failure_folder:
            leave_out += [kept, kept.parent]
        try:
            return read_template(self._template, self._links, leave_out)
        except OSError as error:
            raise InputError(f"Cannot read the template folder: {error}.") from None


def _template_folder(base: Path, template: Any, links: Sequence[str]) -> Path | None:
    if template is None:
        if links:
            raise InputError("`links` chooses files of the template folder: set `template` too.")
        return None
    folder = checks.path_from(template, "template", base)
    if not folder.is_dir():
        raise InputError(f"`template` must be a folder of the solver's files; {folder} is none.")
    return folder


def _start_error(program: str, error: OSError) -> FesError:
    message = f"Cannot start {program}: {error.strerror}."
    if error.errno in _START_REMEDIES:
        return InputError(f"{message} {_START_REMEDIES[error.errno]}")
    return RunError(f"{message} The node may be short of memory, processes or open files.")
