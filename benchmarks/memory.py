"""Large and awkward inputs through `daskinterp run` on two small workers, checked against NumPy.

Name the cases to run, or none for all. The largest needs 45 GiB of disk.
"""

import contextlib
import json
import math
import subprocess
import sys
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
import zarr

from benchmarks.stores import THREE_SHIFTS, make_stores, scratch, spread, write_pipeline

MIB = 2**20


@dataclass(frozen=True)
class Case:
    shape: tuple[int, int, int]
    chunks: tuple[int, ...]
    outputs: int = 8
    nodes: int = 3
    methods: tuple[str, ...] = ("local",)
    memory: str = "1GiB"
    encoding: dict[str, Any] = field(default_factory=dict)


BOTH = ("local", "interpolation")
CASES = {
    "32 GiB": Case((4096, 64, 32_768), (1, 64, 32_768), nodes=16),
    "4 GiB signals": Case((2, 64, 2**24), (1, 64, 32_768), nodes=2, methods=BOTH),
    "million signals": Case((1_000_000, 4, 64), (1000, 4, 64), outputs=2, nodes=16),
    "wide": Case((12, 2048, 8192), (1, 2048, 1024), outputs=2048, methods=BOTH, memory="2GiB"),
    "base": Case((64, 64, 32_768), (1, 64, 32_768)),
    "10 x signals": Case((640, 64, 32_768), (1, 64, 32_768)),
    "10 x samples": Case((64, 64, 327_680), (1, 64, 32_768)),
    "one chunk along samples": Case((12, 16, 2**20), (1, 16, 2**20), methods=BOTH),
    "tiny chunks": Case((200, 16, 4096), (1, 16, 128), methods=BOTH),
    "long in alpha": Case((256, 64, 8192), (256, 64, 64), methods=BOTH),
    "split components": Case((64, 64, 32_768), (1, 4, 32_768), methods=BOTH),
    "shards": Case((64, 64, 32_768), (1, 64, 4096), methods=BOTH, encoding={"shards": (16, 64, 32_768)}),
}


def peak_memory(pid: int) -> int:
    """The most that a process has ever had resident, by Linux's own record."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return max((1024 * int(line.split()[1]) for line in lines if line.startswith("VmHWM")), default=0)


def watch_run(file: Path, output: Path, until: str = "run") -> dict[str, Any]:
    started, peaks, first_write = time.perf_counter(), {}, math.nan
    summary, command = file.with_suffix(".json"), [sys.executable, "-m", "daskinterp", until, "--json", file]
    with summary.open("w") as printed, subprocess.Popen(command, stdout=printed) as run:
        while run.poll() is None:
            with contextlib.suppress(psutil.Error, OSError):
                children = [
                    child for child in psutil.Process(run.pid).children() if "spawn_main" in " ".join(child.cmdline())
                ]
                for pid in (run.pid, *(child.pid for child in children)):
                    peaks[pid] = max(peaks.get(pid, 0), peak_memory(pid))
                if math.isnan(first_write) and any(output.glob("**/estimate/c")):
                    first_write = time.perf_counter() - started
            time.sleep(0.1)
        if run.returncode:
            raise SystemExit(f"The run of {file} failed.")
    ran = json.loads(summary.read_text())["ran"]
    return {
        "run s": time.perf_counter() - started,
        "apply s": ran["apply"]["seconds"],
        "first write s": first_write,
        "driver MiB": peaks.pop(run.pid) // MIB,
        "worker MiB": max(peaks.values()) // MIB,
        "restarts": len(peaks) - 2,
    }


class SpotCheck:
    """The estimate at a few places, from sums of products that NumPy gathers a piece at a time."""

    def __init__(self, folder: Path, nodes: list[int], terms: int) -> None:
        self.y, self.x = (zarr.open_array(folder / f"{name}.zarr" / name, mode="r") for name in "yx")
        self.nodes, self.terms, self.n = nodes, terms, self.y.shape[1]
        self._moments: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def error(self, method: str, estimate: zarr.Array) -> float:
        """The largest difference, relative to the size of the estimate."""
        last, worst = self.y.shape[0] - 1, 0.0
        for alpha, samples in (
            (min(2, last), slice(0, 50)),
            (last // 2 + 1, slice(5, 55)),
            (last, slice(-50, None)),
        ):
            shares = [np.interp(alpha, self.nodes, row) for row in np.eye(len(self.nodes))]
            expected = getattr(self, method)(alpha, self._stack(alpha, samples), shares)
            worst = max(worst, abs(estimate[alpha, :, samples] - expected).max() / expected.std())
        return worst

    def local(self, alpha: int, v: np.ndarray, shares: list[float]) -> np.ndarray:
        def at(node: int) -> np.ndarray:
            (mean, covariance), width = self.moments(node), len(v)
            ridge = 1e-12 * np.eye(width)  # at the first alpha, the shifts coincide
            weights = np.linalg.solve(covariance[:width, :width] + ridge, covariance[:width, width:]).T
            return weights @ (v - mean[:width, None]) + mean[width:, None]

        return sum(share * at(node) for node, share in zip(self.nodes, shares, strict=True) if share)

    def interpolation(self, alpha: int, v: np.ndarray, shares: list[float]) -> np.ndarray:
        total = sum(
            share * self.moments(node)[0][len(v) :, None] for node, share in zip(self.nodes, shares, strict=True)
        )
        for term, node in enumerate(self.nodes):
            span, covariance = slice((term + 1) * self.n), self.moments(node)[1]
            to_w = self._to_w(term, node)
            transform = covariance[len(v) :, span] @ to_w.T @ np.linalg.inv(to_w @ covariance[span, span] @ to_w.T)
            total = total + transform @ (self._to_w(term, alpha) @ (v[span] - self.moments(alpha)[0][span, None]))
        return total

    def moments(self, alpha: int) -> tuple[np.ndarray, np.ndarray]:
        if alpha not in self._moments:
            size, total, products = self.y.shape[2], 0.0, 0.0
            for start in range(0, size, 2**17):
                samples = slice(start, start + 2**17)
                part = self._stack(alpha, samples)
                if alpha in self.nodes:
                    part = np.vstack([part, self.x[self.nodes.index(alpha), :, samples]])
                total, products = total + part.sum(axis=1), products + part @ part.T
            self._moments[alpha] = total / size, products / size - np.outer(total, total) / size**2
        return self._moments[alpha]

    def _to_w(self, term: int, alpha: int) -> np.ndarray:
        """w_j is what is left of v_j after its regression on the earlier terms."""
        covariance, earlier = self.moments(alpha)[1], term * self.n
        gain = np.linalg.solve(covariance[:earlier, :earlier], covariance[:earlier, earlier : earlier + self.n]).T
        return np.hstack([-gain, np.eye(self.n)])

    def _stack(self, alpha: int, samples: slice) -> np.ndarray:
        return np.vstack([self.y[max(alpha - steps, 0), :, samples] for steps in range(self.terms)], dtype=float)


def measure(name: str, case: Case) -> list[dict[str, Any]]:
    nodes, terms, rows = spread(case.shape[0], case.nodes), THREE_SHIFTS[: case.nodes], []
    with scratch(4 * math.prod(case.shape) * (1 + (1 + len(case.methods)) * case.outputs / case.shape[1])) as folder:
        make_stores(folder, case.shape, case.outputs, nodes, case.chunks, **case.encoding)
        check = SpotCheck(folder, nodes, len(terms))
        for method in case.methods:
            settings = {"method": method, "terms": terms} | ({"bandwidth": 0, "ridge": 0} if method == "local" else {})
            cluster = {"kind": "local", "workers": 2, "threads": 1, "memory": case.memory}
            file, output = (
                write_pipeline(folder, method, filter=settings, cluster=cluster),
                folder / f"out-{method}",
            )
            plan = json.loads(subprocess.check_output([sys.executable, "-m", "daskinterp", "plan", "--json", file]))
            row = {
                "case": name,
                "solver": method,
                **watch_run(file, output),
                "projected MiB": plan["worker_memory"] // MIB,
            }
            error = check.error(method, zarr.open_array(output / "estimate.zarr" / "estimate", mode="r"))
            rows.append(row | {"against NumPy": f"{error:.0e}"})
            print(rows[-1], file=sys.stderr)
    return rows


if __name__ == "__main__":
    table = pd.DataFrame([row for name in sys.argv[1:] or CASES for row in measure(name, CASES[name])]).set_index(
        "case"
    )
    print(table.round(1).to_string())
    if "base" in table.index:
        scaled = table.loc[table.index.str.startswith("10 x"), ["run s", "apply s", "worker MiB"]]
        print(
            "\nRatios to the base case",
            (scaled / table.loc["base", scaled.columns]).astype(float).round(2),
            sep="\n",
        )
