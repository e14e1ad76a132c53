"""What the two commands share: logging and exit status. It imports little, so `--help` is quick."""

import functools
import inspect
import logging
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, ParamSpec

import typer

from protocol.errors import InputError, PhasornetError
from protocol.formats.kinds import redirection
from protocol.log import log
from protocol.text import printable

P = ParamSpec("P")


def new_app(program: str, summary: str, *commands: Callable[..., None]) -> typer.Typer:
    app = typer.Typer(
        help=summary, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
    )

    def show_version(asked: bool) -> None:
        if asked:
            from importlib.metadata import version

            print("phasornet", version("phasornet"))
            raise typer.Exit

    @app.callback()
    def main(
        version: Annotated[
            bool, typer.Option("--version", callback=show_version, is_eager=True, help="Show the version.")
        ] = False,
    ) -> None:
        # Our matrices are small, so further threads only spin, and crowd the streams. Children inherit this.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        start_logging()

    for function in commands:
        app.command()(_guarded(f"{program} {function.__name__}", function))
    return app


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


def start_logging() -> None:
    handler = _StandardError()
    handler.setFormatter(_Formatter())
    log.handlers = [handler]
    log.setLevel(logging.WARNING if os.environ.get("PHASORNET_LOG", "").lower() == "warning" else logging.INFO)


def _guarded(command: str, function: Callable[P, None]) -> Callable[P, None]:
    """Turn our errors into one message and an exit status: 2 for bad input, 1 for a failure."""

    @functools.wraps(function)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> None:
        try:
            function(*args, **kwargs)
            sys.stdout.flush()
        except PhasornetError as error:
            lines = str(error).split("\n")
            argument = kwargs.get(next(iter(inspect.signature(function).parameters)))
            if isinstance(error, InputError) and isinstance(argument, Path):
                lines += filter(None, [redirection(command, argument)])
            print("error:", *map(printable, lines), sep="\n  " if len(lines) > 1 else " ", file=sys.stderr)
            raise typer.Exit(2 if isinstance(error, InputError) else 1) from None
        except BrokenPipeError:  # The reader, `head` for one, has all that it wants.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except KeyboardInterrupt:
            raise typer.Exit(130) from None

    return guarded
