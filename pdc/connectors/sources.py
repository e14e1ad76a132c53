"""NATS as a client's source. Its library is an extra, and is imported only when an address needs it."""

from collections.abc import Coroutine
from functools import partial
from typing import Any

from protocol.errors import require
from protocol.transport.client import Client
from protocol.transport.link import Sink
from protocol.transport.listener import Listener


def client_for(sink: Sink, *, live: bool) -> Client:
    return Client(sink, partial(_feed, sink, live))


def _feed(sink: Sink, live: bool, listener: Listener) -> Coroutine[Any, Any, None]:
    require("nats", "nats", "nats://")
    from pdc.connectors.nats.reader import feed_links

    return feed_links(listener, sink, live=live)
