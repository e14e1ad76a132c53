"""The ``pmu`` command. Each subcommand imports its machinery only when it runs."""

from pmu.cli.replay import replay
from pmu.cli.run import run
from protocol.console import new_app

app = new_app("Run virtual phasor measurement units that speak IEEE C37.118.", run, replay)
