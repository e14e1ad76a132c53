"""A concentrator in the test's own loop, between scripted devices and bare clients."""

from contextlib import AsyncExitStack

from pdc.core.concentrator import Concentrator
from pdc.core.status import Snapshot
from pdc.settings import load_concentration
from tests.kit.peers import Client, Device, until


class Network(AsyncExitStack):
    def __init__(self, folder):
        super().__init__()
        self.path = folder / "pdc.toml"

    async def device(self, config, kind=Device, ticking=False, **options):
        device = await self.enter_async_context(kind(config, **options))
        if ticking:
            device.tick()
        return device

    def settings(self, *inputs, outputs=("",), top="wait = 2"):
        """An input is a device, an address, or the lines of its table. The long wait allows for a busy machine."""
        tables = [
            each if "=" in str(each).partition("://")[0] else f'url = "{getattr(each, "url", each)}"' for each in inputs
        ]
        text = top + "".join(f"\n[[input]]\n{table}" for table in tables)
        for number, lines in enumerate(outputs):
            text += f"\n[[output]]\n{lines}" + (
                "" if "url" in lines else f'\nurl = "tcp://127.0.0.1:0/{100 * number + 1}"'
            )
        self.path.write_text(text)
        return load_concentration(self.path)

    async def start(self, *inputs, **options):
        self.pdc = await self.enter_async_context(Concentrator(self.settings(*inputs, **options)))
        return self.pdc

    def port(self, output=0):
        return self.pdc.ports.servers_of(self.pdc.outputs[output])[0].address.port

    async def client(self, output=0, idcode=None, pmus=None):
        """A client with the data on, once the output has so many PMUs."""
        if pmus:
            await until(lambda: self.status()["outputs"][output]["pmus"] == pmus)
        client = await self.enter_async_context(Client(self.port(output), idcode or 100 * output + 1))
        return await client.start()

    def status(self):
        return Snapshot(self.pdc).report()

    def source(self, position=0):
        return self.status()["sources"][position]
