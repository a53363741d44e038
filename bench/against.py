"""This checkout against another commit: each in a process of its own, taking turns.

The other commit runs on this Python, which must have its dependencies (384662f needs pymetis).
"""

import contextlib
import json
import os
import pickle
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from bench import workloads
from bench.processes import ROOT
from bench.studies import Rows, row, variants
from bench.timing import ratio, take_turns
from bench.workloads import TABLE
from glrl_fast.support.files import atomic_path

KEPT = ROOT / ".benchmarks"  # simulated inputs, and other commits with their compiled kernels
FITTED = ("borlange", "grid")
MOST = 1.05


def check_out(commit: str, kept: Path) -> Path:
    """A folder that holds the commit's package. `commit` may itself name such a folder."""
    if Path(commit, "glrl_fast").is_dir():
        return Path(commit).resolve()
    command = ["git", "rev-parse", "--verify", "--end-of-options", f"{commit}^{{commit}}"]
    found = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    if found.returncode:
        raise SystemExit(f"--commit {commit} is neither a commit nor the folder of a checkout.")
    folder = kept / found.stdout.strip()
    if not folder.exists():
        command = ["git", "archive", "--format=zip", folder.name, "glrl_fast"]
        with tempfile.TemporaryDirectory(dir=kept) as temporary:
            unpacked = Path(temporary, "tree")
            zipfile.ZipFile(BytesIO(subprocess.check_output(command, cwd=ROOT))).extractall(
                unpacked
            )
            unpacked.rename(folder)
    return folder


def describe(key: str, data: Path) -> dict[str, Any]:
    """A row of the table as plain tables and lists, which every commit can read."""
    both, inputs = variants(key, data), {}
    for kind, workload in both.items():
        terms = workload.global_utility, workload.local_utility, workload.fixed
        inputs[kind] = {"terms": terms, "theta": workload.theta}
        if key != "borlange":
            by_trip = workload.paths.to_frame().groupby("trip_id", sort=False)["link_id"]
            inputs[kind]["sequences"] = by_trip.agg(list).tolist()
    if key == "borlange":
        incidence, observations, time, angle = workloads.borlange_files(data)
        return inputs | {"triplets": (incidence, observations, {"time": time, "angle": angle})}
    network = both["plain"].network
    tables = {
        "table": network.links[["source", "target", "cost", "green"]].reset_index(),
        "nodes": network.nodes[["x", "y"]].reset_index(),
        "centroids": network.nodes.index[network._topology.closed].tolist(),
    }
    return inputs | {"network": tables}


def inputs_file(key: str, data: Path, kept: Path) -> Path:
    """Kept between runs, since simulating the paths takes longer than the study."""
    file = kept / f"{key}.pickle"
    if key == "borlange" or not file.exists():  # Borlänge's only names the data's files
        with atomic_path(file) as temporary:
            Path(temporary).write_bytes(pickle.dumps(describe(key, data)))
        variants.cache_clear()
    return file


class Side:
    """A process that runs `contestant.py` on the package in a checkout."""

    def __init__(self, process: subprocess.Popen, checkout: Path) -> None:
        self.process, self.checkout = process, checkout

    def ask(self, *request: Any) -> Any:
        print(json.dumps(request), file=self.process.stdin, flush=True)
        if not (answer := self.process.stdout.readline()):
            raise SystemExit(f"The package in {self.checkout} failed; its error is above.")
        return json.loads(answer)


@contextlib.contextmanager
def side_in(checkout: Path) -> Iterator[Side]:
    command = [sys.executable, "-P", str(ROOT / "bench" / "contestant.py")]
    path = os.pathsep.join(filter(None, [str(checkout), os.environ.get("PYTHONPATH")]))
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=os.environ | {"PYTHONPATH": path}, **pipes) as process:
        side = Side(process, checkout)
        if Path(side.ask("package")).parents[1] != checkout:
            raise SystemExit(f"Python imports {side.ask('package')}, not the one in {checkout}.")
        yield side


def _result(name: str, times: np.ndarray, **details: Any) -> dict[str, Any]:
    ours, theirs = np.median(times, axis=0).tolist()
    details["ratio_by_round"] = (times[:, 0] / times[:, 1]).round(3).tolist()
    return row(name, ratio(times), most=MOST, our_seconds=ours, their_seconds=theirs, **details)


def race_evaluations(sides: Sequence[Side], kind: str, name: str) -> dict[str, Any]:
    ours, theirs = (np.array(side.ask("prepare", kind)) for side in sides)
    gradient_gap = np.abs(ours - theirs)[1:].max() / np.abs(theirs[1:]).max()
    if not (gap := np.maximum(gradient_gap, abs(ours[0] / theirs[0] - 1))) < 1e-7:
        raise AssertionError(f"{name}: this checkout gives {ours}, but the other {theirs}.")
    clocks = [lambda side=side: side.ask("evaluate") for side in sides]
    return _result(name, take_turns(clocks, budget=12), relative_difference=float(gap))


def race_fits(sides: Sequence[Side], name: str) -> dict[str, Any]:
    ours, theirs = (side.ask("fit") for side in sides)  # this also loads every kernel
    gap = np.abs(np.subtract(ours["params"], theirs["params"]) / theirs["errors"]).max()
    if not gap < 0.01:
        raise AssertionError(f"{name}: this checkout gives {ours}, but the other {theirs}.")
    clocks = [lambda side=side: side.ask("fit")["seconds"] for side in sides]
    return _result(name, take_turns(clocks, budget=20), difference_in_std_errors=float(gap))


def study(
    data: Path, threads: int, commit: str, keys: Sequence[str] = tuple(TABLE), kept: Path = KEPT
) -> Rows:
    """Our time over the other commit's, once both are seen to give the same numbers."""
    kept.mkdir(parents=True, exist_ok=True)
    with side_in(ROOT.resolve()) as ours, side_in(check_out(commit, kept.resolve())) as theirs:
        for key in keys:
            label = TABLE[key].label
            if TABLE[key].needs_data and not data.is_dir():
                print(f"Skipping {label}: give the third-party data with --data.", file=sys.stderr)
                continue
            file = inputs_file(key, data, kept)
            for side in (ours, theirs):
                side.ask("load", str(file), threads)
            for kind in ("plain", "local"):
                yield race_evaluations((ours, theirs), kind, f"{label}, {kind}: this / {commit}")
            if key in FITTED:
                yield race_fits((ours, theirs), f"{label}, whole plain fit: this / {commit}")
