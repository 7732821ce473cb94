"""A small run in a process of its own: `python -m tests.services.driver CLUSTER.yaml FOLDER`.

Its tasks mark their start with FOLDER/started-PID, and finish once FOLDER/go exists.
"""

import os
import sys
import time
from pathlib import Path


def task(folder, value):
    (folder / f"started-{os.getpid()}").touch()
    while not (folder / "go").exists():
        time.sleep(0.05)
    return value


def main(cluster, folder):
    import dask

    from daskinterp.cluster.connecting import connect
    from daskinterp.cluster.interrupts import Terminated, terminate_cleanly
    from daskinterp.cluster.kinds import load_cluster
    from daskinterp.storage.locations import Location

    try:
        with terminate_cleanly(), connect(load_cluster(cluster), stores=[Location(folder)]):
            print(sum(dask.compute(*(dask.delayed(task)(folder, value) for value in range(10)))))
    except KeyboardInterrupt:
        return 130
    except Terminated:
        return 143
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1], Path(sys.argv[2])))
