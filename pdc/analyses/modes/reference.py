"""A model's eigenvalues, to score an analysis against."""

from pathlib import Path

import numpy as np
import orjson

from pdc.analyses.modes.methods import Poles
from protocol.errors import InputError
from protocol.formats.sheet import Sheet
from protocol.text import read_text

MAX_REFERENCES = 5000


def read_reference(path: Path) -> Poles:
    """Eigenvalues in 1/s: a table of real and imaginary parts, or the JSON of ``pmu grid``."""
    if path.suffix.lower() == ".json":
        try:
            listed = orjson.loads(read_text(path, 2**28))["eigenvalues"]
            values = [complex(value["real"], value["imag"]) for value in listed]
        except (orjson.JSONDecodeError, LookupError, TypeError):
            raise InputError(f"{path} is not the JSON of `pmu grid`, with its list of eigenvalues") from None
    else:
        sheet = Sheet(path)
        numeric = [i for i, kind in enumerate(sheet.kinds) if kind == "number"]
        named = [i for start in ("re", "im") for i in numeric if sheet.names[i].lower().startswith(start)]
        if len(parts := named if len(named) == 2 else numeric) != 2:
            raise InputError(f"{path} should have two columns of numbers, named real and imag")
        rows = zip(range(MAX_REFERENCES + 1), sheet.rows(), strict=False)
        values = [complex(*(sheet.number(cells[i], line, i) for i in parts)) for _, (line, cells) in rows]
    if not 0 < len(values) <= MAX_REFERENCES or not np.isfinite(values).all():
        raise InputError(f"{path} should hold 1 to {MAX_REFERENCES:,} eigenvalues, each with both its parts")
    return np.array(values)
