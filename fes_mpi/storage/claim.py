"""One writer per run, with no file locks and no comparing of clocks.

Claims are numbered folders in ``RUN/.claim``, and the highest number holds the run. A job claims
by renaming a folder of its own to the next number, which only one of several rivals can do. The
highest folder is never removed, so a number is never good twice. The holder shows that it lives by
changing a heartbeat file, and lets go by removing that file.
"""

import contextlib
import errno
import json
import os
import shutil
import socket
import time
import uuid
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Self

import psutil

from fes_mpi.core.errors import RunError
from fes_mpi.core.messages import log
from fes_mpi.storage.heartbeat import Heartbeat

CLAIM_FOLDER = ".claim"
SILENCE_SECONDS = 30.0
_BEATS_PER_SILENCE = 30
_HOLDER = "holder.json"
_HEARTBEAT = "heartbeat"


class Claim:
    """The sole right to write a run folder, which is made if need be. For use on rank 0.

    Entering raises `RunError` if another job is writing the run. A holder that is known to be dead
    is replaced at once, and any other when its heartbeat has stood still for `silence` seconds.

    Attributes
    ----------
    number
        While held, a number that no other job has had or will have for this run.
    """

    def __init__(self, folder: os.PathLike[str] | str, *, silence: float = SILENCE_SECONDS) -> None:
        self._run = Path(folder).absolute()
        self._claims = self._run / CLAIM_FOLDER
        self._silence = silence
        self._interval = silence / _BEATS_PER_SILENCE
        self.number = 0

    def __enter__(self) -> Self:
        try:
            self._claims.mkdir(parents=True, exist_ok=True)
            self.number = self._acquire()
            self._heartbeat = Heartbeat(self._file(self.number, _HEARTBEAT), self._interval)
        except OSError as error:
            raise RunError(
                f"Cannot write to {self._run}: {error.strerror}. Make it a writable folder with "
                "free space, or choose another output folder, and run the same command again."
            ) from error
        return self

    def __exit__(self, *exception: object) -> None:
        self._heartbeat.stop()
        with contextlib.suppress(OSError):
            self._file(self.number, _HEARTBEAT).unlink()

    def verify(self) -> None:
        """Raise `RunError` unless this job still holds the run. Call it before each commit."""
        try:
            latest = self._latest()
        except OSError as error:
            raise RunError(
                f"Cannot reach {self._run} any more: {error.strerror}. If it was moved, run the "
                "command again with its new place as the output."
            ) from error
        if latest != self.number:
            raise RunError(
                f"Another job took over {self._run} while this one was suspended or cut off from "
                "the file system. This job stops without writing; the other carries on the run."
            )
        self._heartbeat.revive()

    def _acquire(self) -> int:
        while True:
            latest = self._latest()
            if latest:
                self._wait_until_abandoned(latest)
            if self._publish(latest + 1):
                self._remove_all_but(latest + 1)
                return latest + 1

    def _latest(self) -> int:
        names = (entry.name for entry in self._claims.iterdir())
        return max((int(name) for name in names if name.isdecimal()), default=0)

    def _file(self, number: int, name: str) -> Path:
        return self._claims / str(number) / name

    def _publish(self, number: int) -> bool:
        """Try to become claim `number`; false if a rival was faster."""
        draft = self._claims / f"draft-{uuid.uuid4().hex}"
        try:
            draft.mkdir()
            (draft / _HOLDER).write_text(json.dumps(asdict(_Holder.this_process(self._claims))))
            (draft / _HEARTBEAT).write_text("new\n")
            draft.rename(self._claims / str(number))  # Fails if that exists: it is not empty.
        except OSError:
            shutil.rmtree(draft, ignore_errors=True)
            if self._latest() < number:
                raise
            return False
        return self._latest() == number

    def _remove_all_but(self, number: int) -> None:
        for entry in self._claims.iterdir():
            if not entry.name.isdecimal() or int(entry.name) < number:
                shutil.rmtree(entry, ignore_errors=True)

    def _wait_until_abandoned(self, number: int) -> None:
        """Return when claim `number` is no longer in use; raise `RunError` if it is."""
        holder = _Holder.read(self._file(number, _HOLDER))
        beats: set[bytes] = set()
        last_change = time.monotonic()
        announced = False
        while (beat := self._read_beat(number)) is not None and not holder.is_dead():
            if beat not in beats:
                beats.add(beat)
                last_change = time.monotonic()
            if len(beats) > 3:  # Waiting for a few gives a job that was just killed time to go.
                raise self._refusal(holder, "is being written by")
            silent = time.monotonic() - last_change
            if silent > self._silence:
                if holder.is_suspended_in(self._claims):
                    raise self._refusal(holder, "is held by the suspended")
                return
            if silent > 3 * self._interval and not announced:
                announced = True
                log.info(f"Waiting up to {self._silence:g} s for a sign of life from {holder}.")
            time.sleep(self._interval / 10)

    def _read_beat(self, number: int) -> bytes | None:
        try:
            return self._file(number, _HEARTBEAT).read_bytes()
        except OSError as error:
            if error.errno in (errno.ENOENT, errno.ESTALE):  # NFS gives either for a removed file.
                return None
            raise

    def _refusal(self, holder: "_Holder", state: str) -> RunError:
        return RunError(
            f"{self._run} {state} {holder}. A run has one writer at a time: let that job end, "
            "stop it, or choose another output folder."
        )


@dataclass(frozen=True)
class _Holder:
    """Who made a claim. The defaults stand for a record that a crash left unreadable."""

    host: str = ""
    pid_space: str = ""
    pid: int = 0
    started: float = 0.0
    slurm_job: str = ""
    folder_inode: int = 0

    @classmethod
    def this_process(cls, claims: Path) -> Self:
        return cls(
            host=socket.gethostname(),
            pid_space=_pid_space(),
            pid=os.getpid(),
            started=psutil.Process().create_time(),
            slurm_job=os.environ.get("SLURM_JOB_ID", ""),
            folder_inode=claims.stat().st_ino,
        )

    @classmethod
    def read(cls, path: Path) -> Self:
        try:
            return cls(**json.loads(path.read_bytes()))
        except (OSError, ValueError, TypeError):
            return cls()

    def is_dead(self) -> bool:
        """Whether the process is known to have ended; only its own machine can tell."""
        if self.pid_space != _pid_space():
            return False
        try:
            return psutil.Process(self.pid).status() == psutil.STATUS_ZOMBIE
        except psutil.Error:  # Also raised for another user's hidden process.
            return not psutil.pid_exists(self.pid)

    def is_suspended_in(self, claims: Path) -> bool:
        """Whether the process is known to be suspended, and claimed this folder, not a copy."""
        if self.pid_space != _pid_space() or self.folder_inode != claims.stat().st_ino:
            return False
        try:
            process = psutil.Process(self.pid)
            same = process.create_time() == self.started
            return same and process.status() == psutil.STATUS_STOPPED
        except psutil.Error:
            return False

    def __str__(self) -> str:
        if not self.host:
            return "an unknown process"
        job = f" (SLURM job {self.slurm_job})" if self.slurm_job else ""
        return f"process {self.pid} on {self.host}{job}"


def _pid_space() -> str:
    """Name the place where this process's id is valid: containers can share a host name."""
    parts = [socket.gethostname()]
    with contextlib.suppress(OSError):  # Linux only.
        parts.append(Path("/proc/sys/kernel/random/boot_id").read_text().strip())
        parts.append(str(Path("/proc/self/ns/pid").readlink()))
    return " ".join(parts)
