import os
import subprocess
import sys


def test_the_cores_are_those_that_affinity_allows():
    code = "from sral_batch.execution.machine import available_cores; print(available_cores())"
    one = [min(os.sched_getaffinity(0))]
    assert (
        int(subprocess.check_output([sys.executable, "-c", code], preexec_fn=lambda: os.sched_setaffinity(0, one))) == 1
    )
