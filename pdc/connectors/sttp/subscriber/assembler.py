"""Turn a subscription's measurements into batches, with a stream for each rate. No I/O."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pdc.connectors.common.inlet import Inlet
from pdc.connectors.sttp.subscriber.columns import SignalColumns
from pdc.connectors.sttp.subscriber.devices import RemoteDevice
from pdc.connectors.sttp.subscriber.inference import Observer
from pdc.connectors.sttp.subscriber.options import SourceOptions
from pdc.connectors.sttp.subscriber.regrouper import Loss, Regrouper, WaitRule
from protocol.c37118.decoder import Batch
from protocol.c37118.slots import SECOND, describe_rate, per_second
from protocol.errors import FrameError
from protocol.sttp.measurements import Measurements
from protocol.text import listed, plural
from protocol.transport.address import Address

WAIT = 1.0
"""Seconds, unless the address says otherwise."""
MAX_RATES = 32
MAX_CELLS = 2**26
"""Values that may wait in all the rings, at 5 bytes each. It is 10 s of 100,000 signals at 60 frames/s."""
MAX_HELD = 2**22
"""Measurements that are kept at the start, while rates and nominal frequencies are found."""

_FINDING_TIME = SECOND
_PACKET_COST = 32  # what holding a packet costs, in measurements
_IDCODES_APART = 100  # A stream that is too large for a C37.118 frame takes several.
_LOSSES = {
    Loss.LATE: "came after their frames had gone, and are left out; ?wait=SECONDS waits longer",
    Loss.WRONG_CLOCK: "are left out, because their time is far from that of the other devices",
    Loss.OFF_GRID: "are left out, because their time is not an instant of {rate}; ?rate= sets the rate",
}


class Assembler:
    """Groups a publisher's devices into streams, and gives each stream's measurements to its regrouper.

    It outlasts connections, so that one that is made again changes no layout and repeats no frame.
    """

    def __init__(self, address: Address, inlet: Inlet) -> None:
        self.options = options = address.options_as(SourceOptions)
        self.remark = partial(inlet.remark, address)
        self._inlet = inlet
        # A PDC's outputs cannot wait a second whenever one device loses a frame. A subscriber can.
        self._wait = WaitRule(WAIT, inlet.live) if options.wait is None else WaitRule(options.wait, False)
        self._observer = Observer(options)
        self._devices: Sequence[RemoteDevice] = ()
        self._indexes: Mapping[bytes, int] = {}
        self._streams: list[Regrouper] = []
        self._held: list[Measurements] = []
        self._held_count = self._held_since = self._reported_at = 0
        self._said: set[str] = set()

    def use(self, devices: Sequence[RemoteDevice], indexes: Mapping[bytes, int], now: int) -> None:
        """The measurements that follow are of these devices, under this signal index cache."""
        self._end_holding(now)
        self._report_losses()
        self._held, self._held_count = [], 0
        self._devices, self._indexes = devices, indexes
        self._observer.watch(devices, indexes)
        if self._streams:
            self._lay_out()
        for stream in self._streams:
            stream.use(indexes)

    def add(self, measurements: Measurements, now: int) -> None:
        is_news = self._observer.see(measurements)
        if self._streams:
            if is_news:
                self._lay_out()
            self._file(measurements, now)
        elif self._devices:
            self._held_since = self._held_since if self._held else now
            self._held.append(measurements)
            self._held_count += len(measurements.indexes) + _PACKET_COST
            if self._held_count > MAX_HELD or ((is_news or len(self._held) == 1) and self._knows_all()):
                self._end_holding(now)
            if self._held_count > MAX_HELD:
                raise FrameError("its time stamps show no rate, and its metadata states none; ?rate= sets one")

    def tick(self, now: int) -> None:
        for stream in self._streams:
            self._pass_on(stream.tick(now))
        if now - self._reported_at >= SECOND:
            self._reported_at = now
            self._report_losses()
        if now - self._held_since >= _FINDING_TIME:
            self._held_since = now
            self._end_holding(now)

    def flush(self, now: int) -> None:
        """The connection has ended, so nothing more will come for the slots that wait."""
        self._end_holding(now)
        for stream in self._streams:
            self._pass_on(stream.flush())
        self._report_losses()

    def _file(self, measurements: Measurements, now: int) -> None:
        for stream in self._streams:
            self._pass_on(stream.add(measurements, now))

    def _pass_on(self, batches: Iterable[Batch]) -> None:
        for batch in batches:
            self._inlet.batch(batch, batch.config.idcode)

    def _rate(self, device: RemoteDevice) -> int:
        return self.options.rate or self._observer.rates.get((device.acronym, device.rate), device.rate)

    def _nominal(self, device: RemoteDevice) -> int:
        return self.options.nominal or device.pmu.nominal or self._observer.nominals.get(device.acronym, 0)

    def _knows_all(self) -> bool:
        return all(
            self._rate(each) and (self._nominal(each) or not each.signals.frequency[0]) for each in self._devices
        )

    def _end_holding(self, now: int) -> None:
        if self._held:
            self._observer.hurry()
            self._lay_out()
            if not self._streams:
                self.remark("no rate is stated, and the time stamps show none yet; ?rate= sets one", "no rate")
                return
            held, self._held, self._held_count = self._held, [], 0
            self._file(Measurements.joined(held), now)

    def _lay_out(self) -> None:
        """Make a stream for each rate, fastest first. One that is unchanged goes on undisturbed."""
        self._report_losses()
        groups = self._grouped()
        if len(groups) > MAX_RATES:
            raise FrameError(f"its devices have over {MAX_RATES} different rates, which is the limit")
        rates = sorted(groups, key=per_second, reverse=True)
        layout = [SignalColumns(1 + _IDCODES_APART * at, rate, groups[rate]) for at, rate in enumerate(rates)]
        old = {stream.columns.config.rate: stream for stream in self._streams}
        most_rows = MAX_CELLS // max(sum(len(columns.pmu_of) for columns in layout), 1)
        streams = []
        for columns in layout:
            stream = old.get(columns.config.rate)
            if not stream or (stream.columns.config, stream.columns.devices) != (columns.config, columns.devices):
                self._pass_on(stream.flush() if stream else ())
                stream = Regrouper(columns, self._wait, most_rows, stream.released if stream else None)
                stream.use(self._indexes)
            streams.append(stream)
        for rate in old.keys() - groups.keys():
            self._pass_on(old[rate].flush())
        if len(streams) != len(self._streams):  # At the start too, since a PDC may remember more.
            self._inlet.withdraw(range(1 + _IDCODES_APART * len(streams), 2**16))
        self._streams = streams

    def _grouped(self) -> dict[int, list[RemoteDevice]]:
        """The devices by rate. One that has not shown its rate or nominal frequency is taken to be like most others."""
        usual_rate = _commonest(map(self._rate, self._devices))
        usual_nominal = _commonest(map(self._nominal, self._devices)) or 60
        groups, findings = defaultdict[int, list[RemoteDevice]](list), defaultdict[str, list[str]](list)
        for device in self._devices if usual_rate else ():
            rate, nominal = self._rate(device) or usual_rate, self._nominal(device) or usual_nominal
            groups[rate].append(device._replace(pmu=replace(device.pmu, nominal=nominal)))
            if rate != device.rate and not self.options.rate:
                stated = f"stated as {describe_rate(device.rate)}" if device.rate else "not stated"
                how = "inferred from the time stamps" if self._rate(device) else "assumed until data comes"
                findings[f"the rate is {stated}, and {describe_rate(rate)} is {how} (?rate= sets it)"].append(
                    device.acronym
                )
            if not (device.pmu.nominal or self.options.nominal):
                how = "inferred from the frequency" if self._nominal(device) else "assumed"
                findings[f"the nominal frequency is not stated, and {nominal} Hz is {how} (?nominal= sets it)"].append(
                    device.acronym
                )
        said = {f"for {listed(acronyms, 5)}, {finding}" for finding, acronyms in findings.items()}
        for text in sorted(said - self._said):
            self.remark(text, text)
        self._said = said
        return groups

    def _report_losses(self) -> None:
        for stream in self._streams:
            for cause, counts in zip(Loss, stream.lost, strict=True):
                if acronyms := [stream.columns.devices[at].acronym for at in np.flatnonzero(counts).tolist()]:
                    why = _LOSSES[cause].format(rate=describe_rate(stream.columns.config.rate))
                    self.remark(f"{plural(int(counts.sum()), 'value')} of {listed(acronyms, 5)} {why}", cause)
                    for acronym in acronyms if cause is Loss.OFF_GRID else ():
                        self._observer.doubt(acronym)
            stream.lost[:] = 0


def _commonest(numbers: Iterable[int]) -> int:
    """Of those that are not 0."""
    counts = Counter(filter(None, numbers))
    return max(counts, key=counts.__getitem__, default=0)
