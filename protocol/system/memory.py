"""Give the system back the memory that a process has finished with."""

import ctypes
import mmap
import re
import sys
from contextlib import suppress
from pathlib import Path

_CODE = re.compile(r"^(\w+)-(\w+) r-[x-]p .* (/.+)\n(?:[A-Z].*\n)*?Anonymous: +(\d+)", re.MULTILINE)
"""A read-only mapping of a file in ``smaps``: its ends, its path, and the kilobytes of it that differ from the file."""


def give_back(*libraries: str) -> None:
    """Return the heap's free pages, and unmap the pages of the libraries whose files' names start so.

    A page of a library comes back by itself if it is needed. This takes some milliseconds, and only Linux does it.
    """
    if sys.platform != "linux":
        return
    libc = ctypes.CDLL(None)
    with suppress(AttributeError):  # Only glibc has it, or needs it.
        libc.malloc_trim(0)
    if not libraries:
        return
    with suppress(OSError):
        for start, end, path, changed in _CODE.findall(Path("/proc/self/smaps").read_text("utf-8", "replace")):
            # The loader has written addresses into some pages, which must stay.
            if changed == "0" and Path(path).name.startswith(libraries):
                at, size = int(start, 16), int(end, 16) - int(start, 16)
                libc.madvise(ctypes.c_void_p(at), ctypes.c_size_t(size), mmap.MADV_DONTNEED)
