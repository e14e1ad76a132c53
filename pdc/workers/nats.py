"""The worker that publishes an output to NATS JetStream."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing

from pdc.connectors.nats.connection import stay_connected
from pdc.connectors.nats.publisher import Publisher
from pdc.workers.host import Parent
from protocol.formats.secrets import Login
from protocol.transport.address import Address
from protocol.transport.tasks import background


@asynccontextmanager
async def running(parent: Parent, address: Address, login: Login) -> AsyncIterator[None]:
    publisher = Publisher(address)
    parent.on_slots = publisher.outbox.put
    connecting = stay_connected(address, login, publisher.use, publisher.failed)
    with closing(publisher.outbox):
        async with background(connecting), background(parent.keep_telling(publisher.outbox.figures)):
            try:
                yield
            finally:
                await publisher.outbox.drain(3)
