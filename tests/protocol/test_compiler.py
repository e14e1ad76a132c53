"""Cached kernels load without numba's compiler, unless they allocate."""

import subprocess
import sys

import numba
import pytest

from protocol.compiler import TRIED_WITH

PROGRAM = """
import sys
import numba, numpy
from protocol import compiler
from pdc.batches.warmup import warm_decoder

@numba.njit(cache=True)
def allocating():
    return numpy.empty(3)

compiler.spare()
warm_decoder()
print("numba.np.polynomial" in sys.modules, len(allocating()), len(allocating.stats.cache_hits))
"""


@pytest.mark.skipif(numba.version_info.short not in TRIED_WITH, reason="this version of numba is left alone")
def test_a_cached_kernel_starts_the_compiler_only_if_it_allocates(tmp_path):
    (program := tmp_path / "program.py").write_text(PROGRAM, encoding="utf-8")
    printed = [subprocess.check_output([sys.executable, program], text=True).split() for _ in range(2)]
    assert printed[0][1:] == ["3", "0"] and printed[1] == ["False", "3", "1"]
