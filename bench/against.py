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
from collections.abc import Callable, Iterator, Sequence
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from bench.processes import ROOT
from bench.studies import Rows, row, variants
from bench.timing import ratio, take_turns
from bench.workloads import TABLE, Workload, borlange_files
from glrl_fast.support.files import atomic_path

KEPT = ROOT / ".benchmarks"  # simulated inputs, and other commits with their compiled kernels
ROUNDS = 100  # at most; many short turns see the same spells of a shared machine
FITTED = ("borlange", "grid")
# The speed-ups that are wanted over one commit. Over any other, nothing may take 5% longer.
TARGETS_COMMIT, NO_SLOWER = "a749a06", 0.95
TARGETS = {("grid-left", "plain"): 1.5, ("grid-left", "local"): 1.5, ("borlange", "local"): 1.3}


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


def _settings(workload: Workload) -> dict[str, Any]:
    terms = workload.global_utility, workload.local_utility, workload.fixed
    return {"terms": terms, "theta": workload.theta, "keywords": workload.keywords}


def describe(workloads: dict[str, Workload]) -> dict[str, Any]:
    """Workloads on one network as plain tables and lists, which every commit can read."""
    inputs = {}
    for kind, workload in workloads.items():
        by_trip = workload.paths.to_frame().groupby("trip_id", sort=False)["link_id"]
        inputs[kind] = _settings(workload) | {"sequences": by_trip.agg(list).tolist()}
    network = workload.network
    columns = {*workload.global_utility.values(), "cost", "green"} & set(network.links)
    tables = {
        "table": network.links[["source", "target", *sorted(columns)]].reset_index(),
        "nodes": network.nodes[["x", "y"]].reset_index(),
        "centroids": network.nodes.index[network._topology.closed].tolist(),
    }
    return inputs | {"network": tables}


def describe_borlange(data: Path, workloads: dict[str, Workload]) -> dict[str, Any]:
    incidence, observations, time, angle = borlange_files(data)
    inputs = {kind: _settings(workload) for kind, workload in workloads.items()}
    return inputs | {"triplets": (incidence, observations, {"time": time, "angle": angle})}


def kept_file(file: Path, make: Callable[[], dict[str, Any]]) -> Path:
    """Inputs are kept between runs, since simulating the paths takes longer than a study."""
    if not file.exists():
        with atomic_path(file) as temporary:
            Path(temporary).write_bytes(pickle.dumps(make()))
        variants.cache_clear()
    return file


def inputs_file(key: str, data: Path, kept: Path) -> Path:
    file = kept / f"{key}.pickle"
    if key == "borlange":  # its file only names the data's files
        file.unlink(missing_ok=True)
        return kept_file(file, lambda: describe_borlange(data, variants(key, data)))
    return kept_file(file, lambda: describe(variants(key, data)))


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


@contextlib.contextmanager
def both_sides(commit: str, kept: Path) -> Iterator[tuple[Side, Side]]:
    """This checkout's, then the other commit's."""
    kept.mkdir(parents=True, exist_ok=True)
    with side_in(ROOT.resolve()) as ours, side_in(check_out(commit, kept.resolve())) as theirs:
        yield ours, theirs


def speedup(
    label: str, commit: str, times: Any, target: float = NO_SLOWER, **details: Any
) -> dict[str, Any]:
    """`times` has our seconds and theirs, for each round."""
    times = np.array(times, float, ndmin=2)
    details["our_seconds"], details["their_seconds"] = np.median(times, axis=0).tolist()
    details["ratio_by_round"] = (times[:, 1] / times[:, 0]).round(3).tolist()
    least = target if commit.startswith(TARGETS_COMMIT) else NO_SLOWER
    return row(f"{label}: {commit} / this", ratio(times, 1, 0), least, **details)


def values_agree(our_values: list[float], their_values: list[float], name: str) -> float:
    """The relative difference of two values with their gradients, which must be tiny."""
    ours, theirs = np.array(our_values), np.array(their_values)
    gradient_gap = np.abs(ours - theirs)[1:].max() / np.abs(theirs[1:]).max()
    if not (gap := np.maximum(gradient_gap, abs(ours[0] / theirs[0] - 1))) < 1e-7:
        raise AssertionError(f"{name}: this checkout gives {ours}, but the other {theirs}.")
    return float(gap)


def evaluations_agree(sides: Sequence[Side], kind: str, name: str) -> float:
    """Prepare both sides, and compare what they give."""
    ours, theirs = (side.ask("prepare", kind) for side in sides)
    return values_agree(ours, theirs, name)


def race_evaluations(
    sides: Sequence[Side], kind: str, label: str, commit: str, target: float = NO_SLOWER
) -> dict[str, Any]:
    gap = evaluations_agree(sides, kind, label)
    times = take_turns([lambda side=side: side.ask("evaluate") for side in sides], ROUNDS, 15)
    return speedup(label, commit, times, target, relative_difference=gap)


def fits_agree(ours: dict[str, Any], theirs: dict[str, Any], name: str) -> float:
    """The estimates' largest difference in standard errors, which must be tiny."""
    gap = np.abs(np.subtract(ours["params"], theirs["params"]) / theirs["errors"]).max()
    if not gap < 0.01:
        raise AssertionError(f"{name}: this checkout gives {ours}, but the other {theirs}.")
    return float(gap)


def error_gaps(ours: dict[str, Any], theirs: dict[str, Any], most: float) -> Rows:
    for kind in ("errors", "robust_errors"):
        gap = float(np.abs(np.divide(ours[kind], theirs[kind]) - 1).max())
        yield row(f"Its {kind.replace('_', ' ')}: difference in millionths", 1e6 * gap, most=most)


def race_fits(sides: Sequence[Side], label: str, commit: str) -> dict[str, Any]:
    ours, theirs = (side.ask("fit") for side in sides)  # this also loads every kernel
    gap = fits_agree(ours, theirs, label)
    clocks = [lambda side=side: side.ask("fit")["seconds"] for side in sides]
    return speedup(label, commit, take_turns(clocks, ROUNDS, 20), difference_in_std_errors=gap)


def first_run(data: Path, threads: int, commit: str, kept: Path = KEPT) -> Rows:
    """`glrl demo` with no compiled kernels, once on each side, by the clock and by CPU time."""
    kept.mkdir(parents=True, exist_ok=True)
    seconds, cpu_seconds = [], []
    for checkout in (ROOT, check_out(commit, kept.resolve())):
        with tempfile.TemporaryDirectory() as empty:
            command = [sys.executable, "-m", "glrl_fast", "demo", "--threads", str(threads)]
            variables = os.environ | {"PYTHONPATH": str(checkout), "NUMBA_CACHE_DIR": empty}
            before = os.times()
            subprocess.run(command, cwd=empty, env=variables, check=True, capture_output=True)
            spent = np.subtract(os.times(), before).tolist()
        seconds.append(spent[4])
        cpu_seconds.append(spent[2] + spent[3])
    yield speedup("The demo's first run", commit, seconds, 2, cpu_seconds=cpu_seconds)


def study(
    data: Path, threads: int, commit: str, keys: Sequence[str] = tuple(TABLE), kept: Path = KEPT
) -> Rows:
    """The other commit's time over ours, once both are seen to give the same numbers."""
    with both_sides(commit, kept) as (ours, theirs):
        for key in keys:
            label = TABLE[key].label
            if TABLE[key].needs_data and not data.is_dir():
                print(f"Skipping {label}: give the third-party data with --data.", file=sys.stderr)
                continue
            file = inputs_file(key, data, kept)
            for side in (ours, theirs):
                side.ask("load", str(file), threads)
            for kind in ("plain", "local"):
                target = TARGETS.get((key, kind), NO_SLOWER)
                yield race_evaluations((ours, theirs), kind, f"{label}, {kind}", commit, target)
            if key in FITTED:
                yield race_fits((ours, theirs), f"{label}, whole plain fit", commit)
