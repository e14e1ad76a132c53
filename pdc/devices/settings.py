"""The device table, as the PDC's settings give it."""

from functools import cached_property

from pdc.devices.table import DeviceTable
from protocol.formats.settings import Settings


class DeviceSettings(Settings):
    """The keys that describe devices."""

    @cached_property
    def device_table(self) -> DeviceTable:
        return DeviceTable()
