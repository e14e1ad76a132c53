"""IIO devices that state no rate, or state it in kHz. The trees follow their drivers in Linux 6.12."""

import struct
from threading import Event

import numpy as np
import pytest

from pmu.sources import reading
from pmu.sources.iio import Iio
from pmu.waveforms.base import Block
from protocol.errors import InputError

EPOCH = 1_700_000_000 * 10**9


@pytest.fixture
def device(tmp_path, monkeypatch):
    """The blocks of one input whose samples are taken at ``times``, and read 40 at once, some of them late."""

    def device(times, stamped=True, files=None, **settings):
        elements = {"voltage0": "be:s24/32>>8"} | ({"timestamp": "le:s64/64>>0"} if stamped else {})
        files = {"name": "adc", "buffer/enable": 0, "buffer/length": 0, "buffer/watermark": 1} | (files or {})
        for index, (name, kind) in enumerate(elements.items()):
            files |= {f"scan_elements/in_{name}_{k}": v for k, v in (("en", 0), ("index", index), ("type", kind))}
        device.folder = tmp_path / "sys/bus/iio/devices/iio:device0"
        for path, value in [(device.folder / name, v) for name, v in files.items()] + [
            (tmp_path / "dev/iio:device0", 0)
        ]:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(f"{value}\n")

        def stream(_, stop):
            random, arrival = np.random.default_rng(1), 0
            for block in times.reshape(-1, 40):
                stamps = EPOCH + np.rint((block + random.exponential(30e-6, 40)) * 1e9).astype(np.int64)
                arrival = max(arrival, int(stamps[-1]) + round(random.exponential(5e5)) + 10**8 * (block[0] == 0))
                yield b"".join(b"\0\1\0\0" + struct.pack("<4xq", stamp) * stamped for stamp in stamps), arrival
            stop.set()

        monkeypatch.setattr(reading, "stream", stream)
        return [
            each for each in Iio(kind="iio", root=tmp_path, **settings).read(50, Event()) if isinstance(each, Block)
        ]

    return device


@pytest.mark.parametrize("stamped", [True, False])
@pytest.mark.parametrize("wanted", [None, 3900, 6400])
def test_a_rate_that_is_not_stated_is_measured(device, caplog, stamped, wanted):
    last = device(np.arange(32_000) / 3906.25, stamped, sample_rate=wanted)[-1]
    assert last.rate == pytest.approx(3906.25, rel=1e-4) and not last.suspect.any()
    assert "no sampling_frequency, so its rate was measured: 3,90" in caplog.text
    assert ("6,400 cannot be set" in caplog.text) == (wanted == 6400)
    assert (device.folder / "buffer/watermark").read_text() == "39\n"


def test_samples_that_follow_the_hosts_load_are_not_used(device, caplog):
    periods = np.repeat(np.random.default_rng(2).uniform(0.98, 1.02, 64), 500) / 6400
    assert not device(np.cumsum(periods), sample_rate=6400)
    assert "no steady clock paces its samples" in caplog.text


def test_a_measured_rate_that_is_too_low(device):
    with pytest.raises(InputError, match="under 8 per cycle"):
        device(np.arange(800) / 200)


@pytest.mark.parametrize(("before", "wanted"), [(1, 4000), (4, None)])
def test_the_ads131e08_counts_in_kilohertz(device, before, wanted):
    files = {"name": "ads131e08", "in_voltage_sampling_frequency": before, "in_voltage0_scale": "0.000286102"}
    last = device(np.arange(24_000) / 4000, False, files, sample_rate=wanted)[-1]
    assert (device.folder / "in_voltage_sampling_frequency").read_text() == "4\n"
    assert last.rate == pytest.approx(4000, rel=1e-4) and last.samples == pytest.approx(256 * 2.4 / 2**23, rel=1e-5)
