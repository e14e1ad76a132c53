"""The worker that publishes an output over MQTT."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing

from pdc.connectors.mqtt.connection import stay_connected
from pdc.connectors.mqtt.publisher import Publisher
from pdc.workers.host import Parent
from protocol.formats.secrets import Login
from protocol.transport.address import Address
from protocol.transport.tasks import background


@asynccontextmanager
async def running(parent: Parent, address: Address, login: Login) -> AsyncIterator[None]:
    publisher = Publisher(address, login, parent.status)
    parent.on_slots, parent.on_events, parent.on_modes = publisher.outbox.put, publisher.add_events, publisher.set_modes
    connecting = stay_connected(address, login, publisher.use, publisher.failed, publisher.will)
    with closing(publisher.outbox):
        async with background(connecting), background(parent.keep_telling(publisher.outbox.figures)):
            try:
                yield
            finally:
                await publisher.finish()
