import os
import platform
import subprocess
import sys

import pytest

SCRIPT = """
import resource, numpy as np
from daskinterp.engine.allocator import reusing_memory
def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(50):
        np.ones(2**17)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before
print(faults(), reusing_memory(faults), faults())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the settings are glibc's")
def test_freed_memory_is_reused_inside_a_task_and_given_back_outside():
    printed = subprocess.check_output(
        [sys.executable, "-c", SCRIPT], env=os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    )
    before, inside, after = map(int, printed.split())
    assert inside < before / 10 and after > before / 2
