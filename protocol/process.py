"""What each of our processes sets up first. A program that only imports phasornet gets none of it."""

import atexit
import gc
import logging
import os
import sys

from protocol.log import log


def start_process() -> None:
    # Our matrices are small, so further threads only spin, and crowd the streams.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make a great many objects and almost no garbage. Looking for it took a fifth of a short run.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    handler = _StandardError()
    handler.setFormatter(_Formatter())
    log.handlers = [handler]
    log.setLevel(logging.WARNING if os.environ.get("PHASORNET_LOG", "").lower() == "warning" else logging.INFO)


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        level = "" if record.levelno == logging.INFO else f"{record.levelname.lower()}: "
        return f"{self.formatTime(record, '%H:%M:%S')} {level}{super().format(record)}"


class _StandardError(logging.Handler):
    """Looks ``sys.stderr`` up each time, so that lines go above a live table that has replaced it."""

    def emit(self, record: logging.LogRecord) -> None:
        try:
            print(self.format(record), file=sys.stderr, flush=True)
        except OSError:
            self.handleError(record)
