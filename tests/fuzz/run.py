"""``python -m tests.fuzz.run TARGET [libFuzzer's flags]``: ten minutes under 2 GB.

The targets are frames, configuration, capture, comtrade, datagrams, waveform, table, packed and phasor_record.
"""

import logging
import os
import sys
import tempfile
import warnings
from pathlib import Path

with tempfile.TemporaryDirectory() as folder:
    # The kernels are compiled afresh, with bounds checks, and kept out of the ordinary cache.
    os.environ |= {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": f"{folder}/kernels"}
    import atheris

    from tests.fuzz import phasors, targets, waveforms

    logging.disable()
    group = next(each for each in (targets, waveforms, phasors) if hasattr(each, sys.argv[1]))
    target = getattr(group, sys.argv[1])
    (corpus := Path(folder) / "corpus").mkdir()
    for number, seed in enumerate(group.seeds(target)):
        (corpus / str(number)).write_bytes(seed)
        target(seed)  # numba cannot compile a function once atheris has instrumented it.
    warnings.simplefilter("error", RuntimeWarning)
    for name, module in list(sys.modules.items()):
        if name.partition(".")[0] in ("protocol", "pdc", "pmu", "dpkt"):
            members = [*vars(module).values()]
            members += [m for each in members if isinstance(each, type) for m in vars(each).values()]
            for function in {m for m in members if type(m) is type(target) and m.__module__ == name}:
                atheris.instrument_func(function)
    limits = ["-max_total_time=600", "-rss_limit_mb=2048", "-timeout=20", "-max_len=4096"]
    atheris.Setup([sys.argv[0], str(corpus), *limits, *sys.argv[2:]], target)
    atheris.Fuzz()
