"""The concentrator's side of the archive: a feed for each rate, so that no frame is thinned out or padded."""

from collections.abc import Callable, Sequence
from functools import partial

from pdc.concentrator import Concentrator
from pdc.inputs.source import Source
from pdc.outputs.aligned import AlignedOutput
from protocol.c37118.config import Streams
from protocol.c37118.slots import describe_rate
from protocol.log import log

MAX_RATES = 32


class Feeds:
    def __init__(self, pdc: Concentrator, send: Callable[[str, Streams, bytes], None]) -> None:
        self._pdc = pdc
        self._send = send
        self._feeds: dict[int, AlignedOutput] = {}

    def update(self, sources: Sequence[Source]) -> None:
        rates = dict.fromkeys(rate for source in sources if (rate := _rate_of(source)))
        for rate in self._feeds.keys() - rates.keys():
            self._pdc.close_feed(self._feeds.pop(rate))
        for rate in [rate for rate in rates if rate not in self._feeds]:
            if len(self._feeds) >= MAX_RATES:
                log.error(
                    "%s: sources at that rate are not archived; the limit is %d rates", describe_rate(rate), MAX_RATES
                )
                continue
            name = f"the archive at {describe_rate(rate)}"
            self._feeds[rate] = self._pdc.open_feed(name, partial(_has_rate, rate))
            self._feeds[rate].taps = [partial(self._send, name)]


def _rate_of(source: Source) -> int | None:
    return source.member.config.rate if source.member and not source.settings.url.broker else None


def _has_rate(rate: int, source: Source) -> bool:
    return _rate_of(source) == rate
