"""A toy connector: it appends a voltage of each batch, and each event and report, to a file."""

from contextlib import asynccontextmanager
from typing import Annotated

from pydantic import Field

from pdc.connectors.common.connector import Connector
from protocol.formats.settings import File, Settings
from protocol.transport.address import Scheme


class Options(Settings):
    file: File
    width: Annotated[int, Field(ge=1)] = 80


class Journal(Connector):
    outputs = {"journal": Scheme(9, Options)}
    carries_events = True

    @asynccontextmanager
    async def publishing(self, address, host):
        with address.options.file.open("a", buffering=1) as file:

            def write(*words):
                print(" ".join(map(str, words))[: address.options.width], file=file)

            host.on_batches.append(lambda feed, batch: write("volts", round(batch.values.polar[-1, 0, 0])))
            host.on_events.append(lambda events: [write("event", each.number, each.message) for each in events])
            host.on_reports.append(lambda name, content: write("report", name, content))
            yield
