from typing import Annotated

from typer import Argument, Option


def event(
    text: Annotated[
        list[str],
        Argument(metavar="TEXT", help="As in 'trip branch=7-8:1', 'step angle=10' or 'faults pmu=3 loss=0.5'."),
    ],
    control: Annotated[str, Option(metavar="HOST:PORT", help="What `pmu run --control` was given.")] = "127.0.0.1:4710",
) -> None:
    """Make something happen in a running fleet, and print the time at which it does.

    \b
    On a grid:    fault, trip, load, forced, ambient
    On a signal:  fault, step, ramp
    On any PMU:   faults (delay, jitter, loss, duplicates, corruption,
                  disconnect_every, clock_offset, drift), unlock
    To end them:  clear
    """
    from pmu.control.client import send_event
    from protocol.text import printable
    from protocol.transport.address import parse_endpoint

    print(printable(send_event(parse_endpoint(control), " ".join(text))))
