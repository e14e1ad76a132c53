"""The limit on how far a compressed file may expand, so that a small one cannot fill a disk or take hours."""

import gzip
from pathlib import Path
from typing import IO

from protocol.errors import InputError

GZIP_MAGIC = b"\x1f\x8b\x08"
FREE_BYTES = 32 * 2**20
"""Any file may expand to this."""
MAX_RATIO = 500
"""Measurements shrink 3 to 20 times, and a fleet that is all absent 200 times. Deflate can reach 1,032."""


def check_expansion(path: Path, packed: int, unpacked: int, ratio: int = MAX_RATIO) -> None:
    if unpacked > max(FREE_BYTES, ratio * packed):
        raise InputError(f"{path} expands to over {ratio:,} times its size, which is the limit")


class Unzipped(gzip.GzipFile):
    """Reads gzip, and raises as soon as what has been read is past the limit. A pipe has no size to judge by."""

    def __init__(self, file: IO[bytes], path: Path) -> None:
        super().__init__(fileobj=file, mode="rb")
        self._packed, self._path, self._count = file if file.seekable() else None, path, 0

    def read(self, size: int | None = -1) -> bytes:
        return self._counted(super().read(size))

    def read1(self, size: int = -1) -> bytes:
        return self._counted(super().read1(size))

    def _counted(self, data: bytes) -> bytes:
        self._count += len(data)
        if self._packed and self._count > FREE_BYTES:
            check_expansion(self._path, self._packed.tell(), self._count)
        return data
