"""Check that the engine and the baselines agree, and print how much faster the engine is."""

import argparse
import json
import platform
import sys
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import llvmlite.binding

from bench import (
    against,
    city_fit,
    city_jobs,
    cluster,
    congestion,
    derivatives,
    effects,
    family,
    family_fit,
    link_size,
    mixtures,
    studies,
    unseen,
)
from bench.workloads import TABLE
from glrl_fast.engine.runtime.threads import default_threads
from glrl_fast.support.files import atomic_path, write_text
from setup_helpers import third_party

STUDIES = {key: partial(studies.table_row, key) for key in TABLE} | {
    "borlange-fit": studies.borlange_fit,
    "iterative": studies.iterative,
    "million-fit": studies.million_fit,
    "growth": studies.growth,
    "attributes": studies.attributes,
    "threads": studies.second_thread,
    "solvers": studies.solvers,
    "startup": studies.startup,
    "machine": studies.machine_share,
    "scaling": studies.scaling,
    "family-borlange": family.on_borlange,
    "family-chicago": family.on_chicago,
    "family-fit": family.whole_fit,
    "family-growth": family.size_growth,
    "kinds": family.kinds,
    "derivatives": derivatives.study,
    "cluster": cluster.study,
    "unseen": unseen.study,
    "utilities": effects.seam,
    "effects": effects.on_borlange,
    "effects-coverage": effects.coverage,
    "effects-million": effects.million,
    "mixtures": mixtures.costs,
    "mixtures-recovery": mixtures.recovery,
    "borlange-models": mixtures.compared,
    "city-flows": city_jobs.zones,
    "million-flows": city_jobs.million,
    "congestion": congestion.beside_aequilibrae,
    "city-congestion": congestion.city,
}
NEED_COMMIT = {
    "city-local": city_fit.local,
    "city-discounted": city_fit.discounted,
    "city-fit": city_fit.whole_fit,
    "borlange-both": family_fit.whole_fit,
    "million-size": link_size.preparation,
}
NEED_DATA = {key for key, row in TABLE.items() if row.needs_data} | {
    *NEED_COMMIT.keys() - {"million-size"},
    "borlange-fit",
    "borlange-models",
    "city-congestion",
    "city-flows",
    "congestion",
    "cluster",
    "derivatives",
    "effects",
    "utilities",
    "family-borlange",
    "family-chicago",
    "family-fit",
    "mixtures",
    "startup",
    "unseen",
}


def describe(row: dict[str, Any]) -> str:
    value, least, most = row["value"], row["at_least"], row["at_most"]
    line = f"{row['name']:<64}{value:>9.{0 if value >= 100 else 1 if value >= 10 else 2}f}"
    if least is not None or most is not None:
        is_met = value >= least if most is None else value <= most
        target = f"at least {least}" if most is None else f"at most {most}"
        line += f"  {'met' if is_met else 'MISSED'}: {target}"
    if "engine_seconds" in row:
        sampled = ", scaled up from a sample" * row["baseline_is_sampled"]
        line += (
            f"  ({1e3 * row['engine_seconds']:.3g} ms; {row['baseline_seconds']:.3g} s{sampled})"
        )
    if "our_seconds" in row:
        line += f"  ({1e3 * row['our_seconds']:,.1f} ms; {1e3 * row['their_seconds']:,.1f} ms)"
    return line


def plot_scaling(rows: list[dict[str, Any]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    titles = {"links": "Grids with 2,000 destinations", "destinations": "The grid of 100,000 links"}
    for axes, (axis, title) in zip(figure.subplots(1, 2, sharey=True), titles.items(), strict=True):
        points = [row for row in rows if row.get("axis") == axis]
        for side, label, colour in (
            ("baseline", "SciPy baseline", "0.45"),
            ("engine", "glrl_fast", "C0"),
        ):
            seconds = [point[f"{side}_seconds"] for point in points]
            axes.loglog([point[axis] for point in points], seconds, "o-", color=colour, label=label)
        axes.set(title=title, xlabel=axis.capitalize())
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("Seconds for a value and gradient")
    figure.axes[0].legend()
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument(
        "studies",
        nargs="*",
        help=f"all, or some of: {', '.join(STUDIES)}. By default, the first six. "
        f"The studies against, first-run, {', '.join(NEED_COMMIT)} compare this checkout with "
        "--commit.",
    )
    parser.add_argument(
        "--data",
        type=Path,
        default=third_party.folder(),
        help="the folder of third-party data",
    )
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--commit", help="to compare with: a commit, or the folder of a checkout")
    parser.add_argument(
        "--only", nargs="+", choices=TABLE, default=list(TABLE), help="the networks for `against`"
    )
    parser.add_argument(
        "--keep",
        type=Path,
        default=against.KEPT,
        help="where comparisons keep inputs between runs; empty it when the workloads change",
    )
    parser.add_argument("--json", type=Path, help="write every figure here")
    parser.add_argument("--plot", type=Path, help="write the picture of the study `scaling` here")
    parser.add_argument(
        "--export", type=Path, help="write the timed workloads as CSV into this folder"
    )
    options = parser.parse_args()
    chosen = list(STUDIES) if options.studies == ["all"] else options.studies or list(TABLE)
    comparisons = {
        "against": partial(against.study, keys=options.only),
        "first-run": against.first_run,
    } | NEED_COMMIT
    known = STUDIES | {
        name: partial(study, commit=options.commit, kept=options.keep)
        for name, study in comparisons.items()
    }
    if unknown := set(chosen).difference(known):
        parser.error(f"no study {unknown.pop()!r}; choose from {', '.join(known)}")
    if comparisons.keys().isdisjoint(chosen) == bool(options.commit):
        parser.error(f"--commit and the studies {', '.join(comparisons)} need each other")
    if options.plot and "scaling" not in chosen:
        parser.error("--plot needs the study `scaling`")

    machine = {
        "cpu": llvmlite.binding.get_host_cpu_name(),
        "cores": default_threads(),
        "system": platform.system(),
        "python": platform.python_version(),
    } | {package: version(package) for package in ("glrl_fast", "numba", "numpy", "scipy")}
    data, rows = options.data.resolve(), []
    for study in chosen:
        if study in NEED_DATA and not data.is_dir():
            print(
                f"Skipping {study}: it needs `python setup_helpers/run.py data`.", file=sys.stderr
            )
            continue
        for row in known[study](data, options.threads):
            print(describe(row), flush=True)
            rows.append({"study": study} | row)
        if options.export and study in TABLE:
            for kind, workload in studies.variants(study, data).items():
                workload.export(options.export / f"{study}-{kind}")
        if options.json:
            document = {
                "format_version": 1,
                "machine": machine,
                "threads": options.threads,
                "results": rows,
            }
            write_text(options.json, json.dumps(document, indent=1) + "\n")
    if options.plot:
        plot_scaling(rows, options.plot)


if __name__ == "__main__":
    main()
