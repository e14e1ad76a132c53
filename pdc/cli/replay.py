from typing import Annotated

from typer import Option

from pdc.cli.options import ArchiveFolder, ChannelChoice, End, PmuChoice, Start
from protocol.command.options import (
    Duration,
    Loop,
    Restamp,
)


def replay(
    archive: ArchiveFolder,
    start: Start = None,
    end: End = None,
    pmu: PmuChoice = None,
    channel: ChannelChoice = None,
    serve: Annotated[
        list[str] | None,
        Option(metavar="URL", help="Where to serve; may be repeated.  [default: tcp://127.0.0.1:4714/1]"),
    ] = None,
    loop: Loop = False,
    restamp: Restamp = False,
    duration: Duration = None,
) -> None:
    """Serve a span of an archive as C37.118. It starts when a client turns the data on."""
    from protocol.command import runner
    from protocol.errors import require

    runner.exit_on_signal()
    require("pyarrow", "archive", "an archive")
    from pdc.archive.reader import Archive
    from pdc.archive.replay import Replay
    from pdc.batches.choice import Choice
    from pdc.batches.warmup import warm_encoder
    from protocol.formats.times import parse_span
    from protocol.transport.address import DEFAULT_OUTPUT, parse_output

    addresses = [parse_output(url) for url in serve or [DEFAULT_OUTPUT]]
    idcode = next((address.ids[0] for address in addresses if address.ids), 1)
    with Archive(archive, *parse_span(start, end)) as opened:
        player = Replay(opened, opened.choose(Choice(pmu, channel)), idcode, loop=loop, restamp=restamp)
        with runner.compiling():
            warm_encoder()
        runner.run(runner.keep_running(player.served(addresses), duration, player.play))
