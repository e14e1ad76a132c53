"""A configuration as JSON, both ways, and records back to arrays."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from protocol.c37118.config import AnalogChannel, DigitalWord, PhasorChannel, PmuConfig, StreamConfig
from protocol.c37118.decoder import Batch
from protocol.c37118.layout import Values
from protocol.errors import FrameError

Json = dict[str, Any]

_COMPONENTS = {0: "zero", 1: "positive", 2: "negative", 4: "A", 5: "B", 6: "C", 8: "neutral", 9: "line to line"}
_CODES = {name: code for code, name in _COMPONENTS.items()}
_POSITION = ("latitude", "longitude", "elevation")
_MALFORMED = (KeyError, TypeError, ValueError, OverflowError, AttributeError)


def describe_config(config: StreamConfig) -> Json:
    """What the values of a record mean. How they were coded on the wire is left out."""
    return {"stream": config.idcode, "rate": config.rate, "pmus": [_describe_pmu(pmu) for pmu in config.pmus]}


def _describe_pmu(pmu: PmuConfig) -> Json:
    return {
        "id": pmu.idcode,
        "station": pmu.station,
        "nominal": pmu.nominal,
        "cfgcnt": pmu.cfgcnt,
        **{name: value if math.isfinite(value := getattr(pmu, name)) else None for name in _POSITION},
        "phasors": [
            {
                "name": phasor.name,
                "unit": "A" if phasor.is_current else "V",
                "component": None if phasor.component is None else _COMPONENTS.get(phasor.component),
            }
            for phasor in pmu.phasors
        ],
        "analogs": [{"name": analog.name} for analog in pmu.analogs],
        "digitals": [{"names": word.names, "normal": word.normal, "valid": word.valid} for word in pmu.digitals],
    }


def read_config(described: Json) -> StreamConfig:
    """A record will do too, and gives a configuration of names alone, with a rate of 0."""
    try:
        pmus = tuple(map(_read_pmu, described["pmus"]))
        return StreamConfig(int(described["stream"]), int(described.get("rate", 0)), pmus)
    except _MALFORMED:
        raise FrameError("it is not a phasornet configuration or record") from None


def _read_pmu(pmu: Json) -> PmuConfig:
    position: Json = {name: float(pmu[name]) for name in _POSITION if pmu.get(name) is not None}
    return PmuConfig(
        int(pmu["id"]),
        str(pmu["station"]),
        int(pmu.get("nominal", 60)),
        phasors=tuple(
            PhasorChannel(str(phasor["name"]), phasor.get("unit") == "A", component=_CODES.get(phasor.get("component")))
            for phasor in pmu["phasors"]
        ),
        analogs=tuple(AnalogChannel(str(analog["name"])) for analog in pmu["analogs"]),
        digitals=tuple(
            DigitalWord(tuple(map(str, word["names"])), int(word["normal"]), int(word["valid"]))
            if isinstance(word, dict)
            else DigitalWord()
            for word in pmu["digitals"]
        ),
        cfgcnt=int(pmu.get("cfgcnt", 0)),
        **position,
    )


def names_in(described: Json) -> Sequence[object]:
    """Equal for a record and the description of its own configuration."""
    try:
        return [
            (
                pmu["id"],
                pmu["station"],
                [phasor["name"] for phasor in pmu["phasors"]],
                [analog["name"] for analog in pmu["analogs"]],
                len(pmu["digitals"]),
            )
            for pmu in described["pmus"]
        ]
    except _MALFORMED:
        raise FrameError("it is not a phasornet configuration or record") from None


def read_record(record: Json, config: StreamConfig) -> Batch:
    """``config`` must have the record's names."""
    try:
        pmus = record["pmus"]
        polar = np.array([(each["magnitude"], each["angle"]) for pmu in pmus for each in pmu["phasors"]], float)
        values = Values(
            np.array([[pmu["stat"] for pmu in pmus]], np.uint16),
            polar.reshape(1, -1, 2) * (1, math.pi / 180),
            np.array([[pmu["frequency"] for pmu in pmus]], float),
            np.array([[pmu["rocof"] for pmu in pmus]], float),
            np.array([[each["value"] for pmu in pmus for each in pmu["analogs"]]], float),
            np.array([[word or 0 for pmu in pmus for word in pmu["digitals"]]], np.uint16),
        )
        time = np.array([record["time"].removesuffix("Z")], "datetime64[ns]").view(np.int64)
        quality = record["time_quality"]
        own = [pmu.get("time_quality", quality) for pmu in pmus]
        qualities = None if own.count(quality) == len(own) else np.array(own, np.uint8).reshape(1, len(pmus))
        return Batch(config, time, np.array([quality], np.uint8), values, qualities)
    except _MALFORMED:
        raise FrameError("it is not a phasornet record") from None
