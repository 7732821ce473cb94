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

    from daskinterp.io.locations import Location
    from daskinterp.pipeline.cluster_config import load_cluster
    from daskinterp.pipeline.clusters import connect
    from daskinterp.pipeline.interrupts import Terminated, terminate_cleanly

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
