"""A sound card, through PortAudio. Samples are fractions of full scale."""

import queue
import time
from collections.abc import Generator
from contextlib import suppress
from threading import Event, Lock
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from pmu.sources import reading
from pmu.sources.measured import MAX_INPUTS, FreeRunning, Input, numbered_inputs
from pmu.timing.timer import Chunk
from pmu.waveforms.base import Channel
from protocol.errors import InputError, require

_BLOCK = 0.01  # seconds
_WAITING = 300  # blocks
_FULL_SCALE = 0.999  # A converter's own filter rounds the top of a clipped wave off, just under the limit.

_library_lock = Lock()  # PortAudio is not safe to set up from two threads.
_open_streams: set[object] = set()


def _library() -> Any:
    require("sounddevice", "audio", "a sound card")
    try:
        import sounddevice
    except OSError:
        raise InputError("a sound card needs the PortAudio library: on Debian, apt install libportaudio2") from None
    return sounddevice


class Sound(FreeRunning):
    device: Input | None = None
    inputs: Annotated[int, Field(ge=1, le=MAX_INPUTS)] = 2

    @property
    def place(self) -> str:
        return "the default sound card" if self.device is None else f"sound card {self.device!r}"

    def check(self, nominal: int, sample_rate: int) -> None:
        super().check(nominal, sample_rate)
        _library()

    def expected_inputs(self) -> list[Channel]:
        return numbered_inputs(self.inputs)

    def chunks(self, stop: Event) -> Generator[tuple[list[Channel], float] | Chunk, None, None]:
        blocks: queue.Queue[tuple[bytes, int, bool]] = queue.Queue(_WAITING)
        dropped = False

        def take(data: Any, _count: int, _times: Any, status: Any) -> None:
            nonlocal dropped
            try:
                blocks.put_nowait((bytes(data), time.time_ns(), dropped or bool(status.input_overflow)))
                dropped = False
            except queue.Full:
                dropped = True

        library, rate = _library(), self.sample_rate or 48_000
        stream = self._open(library, rate, take)
        try:
            yield self.expected_inputs(), rate
            heard = time.monotonic()
            while not stop.is_set():
                with suppress(queue.Empty):
                    data, arrival, lost = blocks.get(timeout=0.1)
                    heard = time.monotonic()
                    samples = np.frombuffer(data, np.float32).reshape(-1, self.inputs).T.astype(float)
                    yield Chunk(samples, arrival, abs(samples) >= _FULL_SCALE, lost)
                if time.monotonic() - heard > (reading.HUNG if stream.active else 0.1):
                    raise OSError("it has stopped")
        finally:
            with _library_lock:
                stream.close(ignore_errors=True)
                _open_streams.discard(stream)

    def _open(self, library: Any, rate: float, take: Any) -> Any:
        with _library_lock:
            stream = None
            try:
                card = library.query_devices(self.device, "input")
                if card["max_input_channels"] < self.inputs:
                    raise InputError(f"{self.place} has {card['max_input_channels']} inputs: set source.inputs")
                stream = library.RawInputStream(
                    rate, round(_BLOCK * rate), self.device, self.inputs, "float32", latency="high", callback=take
                )
                stream.start()
            except InputError:
                raise
            except (ValueError, library.PortAudioError) as error:
                if stream:
                    stream.close(ignore_errors=True)
                if "sample rate" in str(error).lower():
                    raise InputError(f"{self.place} cannot sample at {rate:g}/s: set source.sample_rate") from None
                cards = [repr(each["name"]) for each in library.query_devices() if each["max_input_channels"]]
                if not _open_streams:  # PortAudio lists the cards only when it starts, and has no public call for that.
                    with suppress(library.PortAudioError):
                        library._terminate()
                        library._initialize()
                cause = str(error).splitlines()[0]
                raise OSError(f"{cause}; the cards with inputs are: {', '.join(cards) or 'none':.500}") from None
            _open_streams.add(stream)
            return stream
