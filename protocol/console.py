"""What the two commands share: the command line and exit status. It imports little, so `--help` is quick."""

import functools
import inspect
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, ParamSpec

import typer

from protocol.errors import InputError, PhasornetError
from protocol.formats.kinds import redirection
from protocol.process import start_process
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
        start_process()

    for function in commands:
        app.command()(_guarded(f"{program} {function.__name__}", function))
    return app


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
