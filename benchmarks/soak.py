"""Runs that are killed at random moments, and whose stored chunks are damaged, must end as an undisturbed run does.

Each round starts from TIFF files, and is killed several times on its way through ingest, fit, application and
export. A moment is one of the stage's file operations, whichever process makes it.
"""

import argparse
import random
import shutil
import signal
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import tifffile

from benchmarks.stores import GIB, scratch
from tests.projects import LOCAL, SETTINGS, Project
from tests.services.runs import PATIENCE, Runs

STAGES = ("ingest", "fit", "apply", "export")
_ROUND = ("ingest", "ingest", "fit", "fit", "fit", "apply", "apply", "apply", "export", "export")
_HARMS = {
    "flipped": lambda content, at: content[:at] + bytes([content[at] ^ 4]) + content[at + 1 :],
    "cut": lambda content, at: content[:at],
    "zeroed": lambda content, at: content[:at] + bytes(len(content) - at),
    "deleted": None,
}


def make_project(folder: Path) -> Project:
    rng, at = np.random.default_rng(0), [4, 20, 36]
    x = 500 + 50 * rng.normal(size=(40, 192, 192))
    shifts = [{"shift": {"frame": steps}} for steps in (0, 1)]
    project = Project.of(
        folder,
        observed="noisy.tif",
        reference={"path": "clean.tif", "at": at},
        net=None,
        filter={"method": "local", "terms": shifts, "bandwidth": 1, "ridge": 0.01},
        estimate={"chunks": {"frame": 2}},
        export="tiff",
    )
    for name, frames in (("noisy", 0.5 * x + 20 * rng.normal(size=x.shape)), ("clean", x[at])):
        tifffile.imwrite(folder / f"{name}.tif", frames.astype("f4"), imagej=True, metadata={"axes": "TYX"})
    return project


def damage(out: Path, rng: random.Random) -> str | None:
    chunks = sorted(file for file in out.rglob("*") if "c" in file.parts and file.is_file() and file.stat().st_size)
    stores = sorted({next(part for part in file.parents if part.suffix == ".zarr") for file in chunks})
    if not stores:
        return None
    store, harm = rng.choice(stores), rng.choice(list(_HARMS))
    file = rng.choice([file for file in chunks if store in file.parents])
    content = file.read_bytes()
    file.unlink()
    if change := _HARMS[harm]:
        file.write_bytes(change(content, rng.randrange(len(content))))
    return harm


def soak(folder: Path, kills: int, seed: int) -> Counter[str]:
    """What was done, by kind. It raises if a round ends otherwise than the undisturbed run."""
    rng, project, counts = random.Random(seed), make_project(folder / "project"), Counter[str]()
    runs, workers = Runs(project, folder / "control"), LOCAL | {"workers": 1, "threads": 2}
    runs.finish()
    operations = {stage: runs.operations(stage) for stage in STAGES}
    estimate, export = project.estimate(), (project.out / "estimate.tif").read_bytes()
    while counts["kills"] < kills:
        shutil.rmtree(project.out)
        for stage in sorted(rng.sample(_ROUND, min(len(_ROUND), kills - counts["kills"])), key=STAGES.index):
            # Only the fit and the application have workers. Without them a run starts sooner.
            whom = rng.choice(["driver", "all", "worker"]) if stage in ("fit", "apply") else "driver"
            project.set(cluster=workers if whom != "driver" or rng.random() < 0.2 else SETTINGS["cluster"])
            moment = rng.randrange(operations[stage] // (4 if whom == "worker" else 1))
            with runs.killing(stage, moment, whom), runs.started() as run:
                code = run.wait(PATIENCE)
                runs.wait_for_all(run)
            assert code in (0, -signal.SIGKILL) and "Traceback" not in runs.log * (not code), runs.log
            if struck := runs.struck:
                counts.update(["kills", f"{whom} killed in {struck}"])
            if rng.random() < 0.2 and (harm := damage(project.out, rng)):
                counts.update(["chunks damaged", f"chunk {harm}"])
            elif not code:
                break
        project.set(cluster=SETTINGS["cluster"])
        runs.finish()
        assert project.estimate().equals(estimate) and (project.out / "estimate.tif").read_bytes() == export, runs.log
        counts["rounds, all equal to the undisturbed run"] += 1
        print(f"{counts['kills']} of {kills} kills", flush=True)
    runs.finish("verify")
    return counts


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=2, help="how many share the kills, side by side")
    asked = parser.parse_args()
    with scratch(GIB) as own, ThreadPoolExecutor(asked.jobs) as pool:
        share = -(-asked.kills // asked.jobs)
        found = pool.map(lambda job: soak(own / str(job), share, asked.seed + job), range(asked.jobs))
        print(pd.Series(sum(found, Counter[str]())).sort_index().to_string())
