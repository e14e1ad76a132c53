import os
import subprocess
import sys
from pathlib import Path

import protocol

HELPER = """
from protocol.kernels import inline
SCALE = {scale}
@inline
def plus(x):
    return x + {offset}
"""
KERNEL = """
from protocol.helper import SCALE, plus
from protocol.kernels import kernel
@kernel
def work(x):
    return SCALE * plus(x)
"""
PROGRAM = """
import protocol
protocol.__path__.append(".")
from protocol.user import work
print(work(1), len(work.stats.cache_hits))
"""


def test_a_cached_kernel_is_used_until_a_helper_in_another_file_changes(tmp_path):
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1", "PYTHONPATH": str(Path(protocol.__path__[0]).parent)}

    def answer(**numbers):
        (tmp_path / "helper.py").write_text(HELPER.format(**numbers))
        return subprocess.check_output([sys.executable, "-c", PROGRAM], cwd=tmp_path, env=environment).split()

    (tmp_path / "user.py").write_text(KERNEL)
    assert answer(scale=10, offset=1) == [b"20", b"0"]
    assert answer(scale=10, offset=1) == [b"20", b"1"]
    assert answer(scale=10, offset=2) == [b"30", b"0"]


CONSTANTS = """
import enum, typing
import numpy as np
class Limits(typing.NamedTuple):
    low: int
class Kind(enum.IntEnum):
    ONE = {5}
TUPLE, ARRAY, TEXT, NAMED, SINGLE = (0, ({0},)), np.full(2000, 1), "{2}", Limits({3}), np.float32({4})
ARRAY[1000] = {1}
"""
NAMING = """
import importlib, pathlib, sys
import protocol
protocol.__path__.append(".")
for change in (None, None, 0, 1, 2, 3, 4, 5):
    pathlib.Path("constants.py").write_text(sys.argv[1].format(*(1 + (n == change) for n in range(6))))
    importlib.invalidate_caches()
    sys.modules.pop("protocol.constants", None), sys.modules.pop("protocol.user", None)
    print(importlib.import_module("protocol.user").work.__qualname__)
"""


def python(*arguments, **options):
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1", "PYTHONPATH": str(Path(protocol.__path__[0]).parent)}
    return subprocess.check_output([sys.executable, "-c", *arguments], env=environment, text=True, **options).split()


def test_a_kernel_is_cached_under_a_new_name_when_any_kind_of_constant_changes(tmp_path):
    (tmp_path / "user.py").write_text(
        "from protocol.constants import TUPLE, ARRAY, TEXT, NAMED, SINGLE, Kind\n"
        "from protocol.kernels import kernel\n@kernel\ndef work(): pass"
    )
    first, again, *changed = python(NAMING, CONSTANTS, cwd=tmp_path)
    assert first == again and len({first, *changed}) == 7


def test_only_our_own_processes_do_without_blas():
    ask = "import pdc; pdc.subscribe; from numba.np import arraymath; print(arraymath._HAVE_BLAS)"
    assert python(ask) == ["True"]
    assert python(f"from protocol.command.process import start_process; start_process(); {ask}") == ["False"]
