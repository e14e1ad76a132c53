import logging
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Its threads only spin on problems as small as ours.

import pytest
from hypothesis import HealthCheck, settings

from protocol.log import throttle
from tests.kit.processes import Processes

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=150, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _compiled():
    """Compile once, before any test waits on a socket."""
    from pdc.warmup import warm_concentrator
    from pmu.fleet import warm_up
    from pmu.settings import load_fleet

    warm_concentrator()
    warm_up(load_fleet())


@pytest.fixture(autouse=True)
def _fresh_log(caplog):
    throttle.forget()
    caplog.set_level(logging.INFO, "phasornet")


@pytest.fixture
def processes(tmp_path):
    with Processes(tmp_path) as started:
        yield started
