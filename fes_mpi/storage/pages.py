"""Files that grow by checksummed records, so that a torn end loses only its own."""

import json
import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.storage import files

# The CRC-32 of all that follows it, and the bytes of the header and of the values.
_FRAME = struct.Struct("<IIQ")
_FLOAT = np.dtype("<f8")
# A lost host takes at most so many seconds of a worker's calls with it.
_UNSYNCED_SECONDS = 1.0


class Record(NamedTuple):
    """A JSON header, and numbers."""

    header: dict[str, Any]
    values: Floats

    def encoded(self) -> bytes:
        """Return it as a file holds it."""
        header, values = json.dumps(self.header).encode(), self.values.astype(_FLOAT).tobytes()
        body = _FRAME.pack(0, len(header), len(values))[4:] + header + values
        return zlib.crc32(body).to_bytes(4, "little") + body


def read_records(path: Path, offset: int = 0) -> Iterator[Record]:
    """Yield those up to the first that is not whole. A file that is gone has none."""
    try:
        with path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            file.seek(offset)
            while record := _next_record(file, size):
                yield record
    except FileNotFoundError:
        return


def _next_record(file: BinaryIO, size: int) -> Record | None:
    if len(frame := file.read(_FRAME.size)) < _FRAME.size:
        return None
    checksum, of_header, of_values = _FRAME.unpack(frame)
    if of_header + of_values > size:
        return None
    body = file.read(of_header + of_values)
    if zlib.crc32(body, zlib.crc32(frame[4:])) != checksum:
        return None
    return Record(json.loads(body[:of_header]), np.frombuffer(body[of_header:], _FLOAT))


class Page:
    """One worker's file in one job. It is made when the first record comes."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._file: BinaryIO | None = None
        self._unsynced = 0.0

    def append(self, record: Record, seconds: float = 0.0) -> None:
        """Add a record that took so long to compute."""
        with files.writing(self._path.parent.parent):
            if self._file is None:
                self._path.parent.mkdir(exist_ok=True)
                self._file = self._path.open("ab", buffering=0)
                files.sync_folder(self._path.parent)
            rest = memoryview(record.encoded())
            while rest:  # A full disk takes a part, and refuses only the next write.
                rest = rest[self._file.write(rest) :]
            self._unsynced += seconds
            if self._unsynced >= _UNSYNCED_SECONDS:
                os.fsync(self._file.fileno())
                self._unsynced = 0.0

    def close(self) -> None:
        """Close the file. A further record opens it again."""
        if self._file is not None:
            self._file.close()
            self._file = None

    def remove(self) -> None:
        """Remove the file."""
        if self._file is not None:
            self.close()
            with files.writing(self._path.parent.parent):
                self._path.unlink(missing_ok=True)
