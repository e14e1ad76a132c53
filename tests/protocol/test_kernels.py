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
