"""The whole fit of Borlänge with link size and nesting, against another commit."""

from pathlib import Path
from typing import Any

import numpy as np

from bench import against, family
from bench.studies import Rows, row

WARM_UP_TRIPS = 100  # a fit to these loads the kernels


def _describe(data: Path) -> dict[str, Any]:
    workload = family.borlange(data, "both")
    columns = workload.network.links[list(family.SCALES)]
    return against.describe_borlange(data, {"both": workload}) | {"columns": columns}


def whole_fit(data: Path, threads: int, commit: str, kept: Path) -> Rows:
    """With preparing link size and with standard errors, once on each side."""
    file = kept / "borlange-both.pickle"
    with against.both_sides(commit, kept) as sides:
        file.unlink(missing_ok=True)  # it only names the data's files
        against.kept_file(file, lambda: _describe(data))
        for side in sides:
            side.ask("load", str(file), threads)
            side.ask("fit", "both", WARM_UP_TRIPS)
        ours, theirs = (side.ask("fit", "both") for side in sides)
    name = f"Borlänge with link size and nesting, whole fit: {commit} / this"
    details: dict[str, Any] = {"our_seconds": ours["seconds"], "their_seconds": theirs["seconds"]}
    details["difference_in_std_errors"] = against.fits_agree(ours, theirs, name)
    yield row(name, theirs["seconds"] / ours["seconds"], least=2.5, **details)
    # A commit that takes its Hessian from differences is itself off by some 10 millionths here.
    for kind in ("errors", "robust_errors"):
        gap = float(np.abs(np.divide(ours[kind], theirs[kind]) - 1).max())
        yield row(f"Its {kind.replace('_', ' ')}: difference in millionths", 1e6 * gap, most=20)
