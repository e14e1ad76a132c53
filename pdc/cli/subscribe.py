from typing import Annotated

from typer import Argument, Option

from pdc.cli.options import FrameFormat, FrameOutput
from protocol.console import Duration, positive


def subscribe(
    url: Annotated[str, Argument(metavar="URL", help="A PDC or a PMU.")] = "tcp://127.0.0.1:4714/1",
    style: FrameFormat = None,
    output: FrameOutput = None,
    duration: Duration = None,
    timeout: Annotated[
        float, Option(metavar="SECONDS", callback=positive, help="Give up if nothing has answered by then.")
    ] = 10,
) -> None:
    """Print live frames. A lost connection is dialled again, and every gap is reported."""
    from protocol import runner

    runner.exit_on_signal()
    from pdc.printing.follow import follow
    from pdc.printing.writers import open_writer
    from pdc.warmup import warm_decoder
    from protocol.transport.address import parse_source

    address = parse_source(url)
    runner.raise_file_limit(len(address.ids))
    with runner.compiling():
        warm_decoder()
    with open_writer(style, output, live=str(address)) as writer:
        runner.run(follow(address, writer, duration, timeout))
