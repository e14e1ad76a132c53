"""MQTT as a connector."""

from contextlib import AbstractAsyncContextManager

from pdc.connectors.common.connector import Connector
from pdc.connectors.common.inlet import Inlet
from pdc.connectors.common.publishing import publishing_from
from pdc.connectors.mqtt import options
from pdc.workers.host import Host
from protocol.transport.address import Address, Scheme
from protocol.transport.tls import tls_context


class Mqtt(Connector):
    sources = {
        "mqtt": Scheme(1883, options.SourceOptions, options.prefix),
        "mqtts": Scheme(8883, options.SecureSourceOptions, options.prefix, is_secure=True),
    }
    outputs = {
        "mqtt": Scheme(1883, options.OutputOptions, options.prefix),
        "mqtts": Scheme(8883, options.SecureOutputOptions, options.prefix, is_secure=True),
    }
    carries_events = True
    reads_batches = True

    def check(self, address: Address) -> object:
        tls_context(address, server=False)
        return options.login_of(address)

    def publishing(self, address: Address, host: Host) -> AbstractAsyncContextManager[None]:
        from pdc.batches.warmup import warm_text
        from pdc.connectors.mqtt.connection import stay_connected
        from pdc.connectors.mqtt.packets import warm_up
        from pdc.connectors.mqtt.publisher import Publisher

        warm_text()
        warm_up()
        login = options.login_of(address)
        publisher = Publisher(address, login, host.status)
        host.on_events.append(publisher.add_events)
        host.on_reports.append(publisher.retain)
        work = stay_connected(address, login, publisher.use, publisher.outbox.failed, publisher.will)
        return publishing_from(publisher.outbox, host, work, publisher.finish)

    async def read(self, address: Address, inlet: Inlet) -> None:
        from pdc.connectors.mqtt.reader import MqttReader

        await MqttReader(address, inlet).run()
