"""Compile or load the subscriber's kernels before it dials, so that a publisher is not kept waiting."""

import numpy as np

from pdc.connectors.sttp.subscriber.columns import SignalColumns
from pdc.connectors.sttp.subscriber.devices import RemoteDevice, SignalIds
from pdc.connectors.sttp.subscriber.regrouper import Regrouper, WaitRule
from protocol.c37118.config import PmuConfig
from protocol.sttp.measurements import UNIX_EPOCH, Measurements
from protocol.sttp.packets import warm_codec


def warm_subscriber() -> None:
    warm_codec()
    device = RemoteDevice("", PmuConfig(1, ""), 1, SignalIds([b""], [b"frequency"], [b""], [], [], []))
    regrouper = Regrouper(SignalColumns(1, 1, [device]), WaitRule(0, False), 8)
    regrouper.use({b"frequency": 0})
    list(regrouper.add(Measurements(*np.array([[0], [UNIX_EPOCH], [0], [60]])).typed(), 0))
