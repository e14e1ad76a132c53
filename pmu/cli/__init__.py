"""The ``pmu`` command. Each subcommand imports its machinery only when it runs."""

from pmu.cli.compare import compare
from pmu.cli.comply import comply
from pmu.cli.estimate import estimate
from pmu.cli.event import event
from pmu.cli.grid import grid
from pmu.cli.quality import quality
from pmu.cli.replay import replay
from pmu.cli.run import run
from protocol.command.console import new_app

app = new_app(
    "pmu",
    "Run phasor measurement units that speak IEEE C37.118, and estimate phasors from recordings.",
    run,
    event,
    replay,
    estimate,
    comply,
    compare,
    quality,
    grid,
)
