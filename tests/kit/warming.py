"""Compile the kernels that most tests need, or load them from the cache, in parts that can be done side by side."""

import asyncio
from pathlib import Path

from pdc.analyses.table import ANALYSES
from pdc.batches.warmup import warm_text
from pdc.connectors.mqtt import packets
from pdc.core.warmup import warm_concentrator
from pdc.workers.host import Host
from pmu.fleet import warm_up
from pmu.settings import load_fleet

ROOT = Path(__file__).parents[2]


def warm_fleet():
    warm_up(load_fleet())
    warm_up(load_fleet(ROOT / "pdc" / "service" / "demo.toml"))


def warm_monitor():
    """Each analysis calls its kernels as it starts."""

    async def start_each():
        for analysis in ANALYSES:
            async with analysis.running(analysis.default, Host()):
                pass

    warm_text()
    packets.warm_up()
    asyncio.run(start_each())


PARTS = {
    ROOT / "pdc" / "core" / "warmup.py": warm_concentrator,
    ROOT / "pmu" / "fleet.py": warm_fleet,
    ROOT / "pdc" / "analyses" / "table.py": warm_monitor,
}
"""Each has a file, which a process locks while it does that part."""
