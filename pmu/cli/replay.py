from pathlib import Path
from typing import Annotated

from typer import Argument

from pmu.cli.options import Serve
from protocol.command.options import Duration, Loop, Restamp


def replay(
    capture: Annotated[Path, Argument(metavar="CAPTURE", help="Raw C37.118 bytes, pcap or pcapng.")],
    serve: Serve = None,
    loop: Loop = False,
    restamp: Restamp = False,
    duration: Duration = None,
) -> None:
    """Serve a capture as its device did. It starts when a client turns the data on."""
    from protocol.command import runner

    runner.exit_on_signal()
    from pmu.replay.player import Replay
    from protocol.transport.address import TCP_PORT, parse_output

    addresses = [parse_output(url) for url in serve or [f"tcp://127.0.0.1:{TCP_PORT}"]]
    player = Replay(capture, loop=loop, restamp=restamp)
    runner.run(runner.keep_running(player.served(addresses), duration, player.play))
