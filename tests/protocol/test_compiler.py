"""A process holds no more of numba than it needs."""

import re
import subprocess
import sys
from pathlib import Path

import numba
import pytest

from protocol.compiler import LIBRARY, TRIED_WITH
from protocol.system import IS_LINUX
from protocol.system.memory import give_back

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


def test_the_archives_worker_needs_no_numba():
    modules = "pdc.workers.host, pdc.archive.worker, protocol.formats.segments, protocol.command.runner"
    code = f"import sys, {modules}; print('numba' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


@pytest.mark.skipif(not IS_LINUX, reason="only Linux unmaps them")
def test_llvm_still_compiles_after_its_pages_were_given_back():
    def resident():
        mappings = re.findall(r"libllvmlite.*\n(?:.*\n)*?Rss: +(\d+)", Path("/proc/self/smaps").read_text())
        return sum(map(int, mappings))

    assert numba.njit(lambda: 1)() == 1
    before = resident()
    give_back(LIBRARY)
    assert resident() < before / 2
    assert numba.njit(lambda: 2)() == 2
