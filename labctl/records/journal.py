"""An append-only file of JSON lines, each with a checksum and on disk before `append` returns."""

import json
import os
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

from labctl.errors import InputError
from labctl.files.durable import check_format, patiently, storing, sync_folder

Record: TypeAlias = dict[str, Any]

FORMAT, VERSION = "labctl-journal", 1
_PREFIX = len(b'{"crc":"01234567",')
_ENCODE = json.JSONEncoder(separators=(",", ":"), allow_nan=False, check_circular=False).encode


def encode(record: Record) -> bytes:
    body = _ENCODE(record)[1:].encode("ascii")
    return b'{"crc":"%08x",%s\n' % (zlib.crc32(body), body)


def _decode(line: bytes) -> Record | None:
    # Git and editors on Windows turn line ends into CR LF, which damages nothing.
    body = line[_PREFIX:].rstrip(b"\r\n")
    if not line.endswith(b"\n") or line[:_PREFIX] != b'{"crc":"%08x",' % zlib.crc32(body):
        return None
    return dict(json.loads(b"{" + body))


class Reader:
    """Reads a journal that may still be growing. Each call of `new` costs only what was added since the last."""

    def __init__(self, path: Path) -> None:
        self.path, self.offset, self._line = path, 0, 0

    def new(self) -> Iterator[Record]:
        if not self.path.exists():
            return
        with patiently(lambda: self.path.open("rb")) as file:
            file.seek(self.offset)
            for line in file:
                if (record := _decode(line)) is None:
                    # A crash tears only the end. Whole records after a bad one mean damage of another kind.
                    if line.endswith(b"\n") and any(map(_decode, file)):
                        raise InputError(
                            f"{self.path}:{self._line + 1}: this record is damaged. Restore the file from a backup, "
                            "or keep a copy and delete the line to go on without it."
                        )
                    return
                self.offset, self._line = self.offset + len(line), self._line + 1
                if self._line == 1:
                    check_format(self.path, record, FORMAT, VERSION)
                else:
                    yield record


class Writer:
    """Goes on from where a reader found the last whole record. A torn end is kept in a file beside the journal."""

    def __init__(self, reader: Reader) -> None:
        self._path, self._size, self._torn = reader.path, reader.offset, True
        with storing(self._path):
            self._file = patiently(lambda: self._path.open("a+b", buffering=0))
        try:
            with storing(self._path):
                self._file.seek(self._size)
                if tail := self._file.read():
                    with self._path.with_suffix(".torn").open("ab") as kept:
                        kept.write(tail + b"\n")
            if not self._size:
                self.append({"format": FORMAT, "version": VERSION})
                sync_folder(self._path.parent)
        except BaseException:
            self.close()
            raise

    def append(self, record: Record) -> None:
        line = encode(record)
        with storing(self._path):
            if self._torn:
                self._file.truncate(self._size)
            self._torn = True  # until the line is known to be whole
            self._write(line)
            self._size, self._torn = self._size + len(line), False

    def _write(self, line: bytes) -> None:
        while line:
            line = line[self._file.write(line) :]
        os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()
