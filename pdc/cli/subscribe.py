from typing import Annotated

from typer import Argument, Option

from pdc.cli.options import ChannelChoice, PmuChoice
from protocol.command.options import Layout, PhasorFormat, PhasorOutput, positive


def subscribe(
    urls: Annotated[
        list[str] | None,
        Argument(metavar="[URL]...", help="A PDC, a PMU or a broker.  [default: tcp://127.0.0.1:4714/1]"),
    ] = None,
    pmu: PmuChoice = None,
    channel: ChannelChoice = None,
    join: Annotated[bool, Option("--join", help="Print one frame for each instant of all the streams.")] = False,
    style: PhasorFormat = None,
    output: PhasorOutput = None,
    layout: Layout = None,
    duration: Annotated[
        float | None,
        Option(metavar="SECONDS", callback=positive, help="Stop after this long, the time to connect included."),
    ] = None,
    timeout: Annotated[
        float, Option(metavar="SECONDS", callback=positive, help="Give up if nothing has answered by then.")
    ] = 10,
) -> None:
    """Print live frames. A lost connection is dialled again, and every gap is reported."""
    from protocol.command import runner

    runner.exit_on_signal()
    from pdc.batches.choice import Choice
    from pdc.batches.warmup import warm_text
    from pdc.client.subscriber import parse_sources, warm_readers
    from pdc.printing.follow import follow
    from pdc.printing.writers import Output
    from protocol.transport.address import DEFAULT_OUTPUT

    addresses, choice = parse_sources(urls or DEFAULT_OUTPUT), Choice(pmu, channel)
    target = Output(style, output, layout)
    runner.raise_file_limit(sum(len(address.ids) for address in addresses))
    with runner.compiling():
        warm_text()
        warm_readers(addresses)
    writer = target.open(is_joined=True, live=", ".join(map(str, addresses)))
    join = join or target.is_joined
    runner.run(follow(addresses, writer, duration, timeout, choice=choice, join=join, is_stdout=not output))
