"""The filters and weights that the programs in ``pmu.estimators.design`` made."""

import json
from functools import cache
from pathlib import Path
from typing import Any


@cache
def stored(name: str, version: int) -> Any:
    numbers = json.loads(Path(__file__).with_name(name).read_bytes())
    if numbers["version"] != version:
        raise RuntimeError(f"{name} is of version {numbers['version']}, not {version}")
    return numbers
