"""A fit as HTML: a fragment for notebooks, and a page that needs no other file."""

import math
import os
import warnings

import pandas as pd

from glrl_fast.errors import ConvergenceError, GlrlWarning, InfeasibleError, InputError, warn
from glrl_fast.estimation.bootstrap import Bootstrap
from glrl_fast.estimation.estimates import Estimates
from glrl_fast.estimation.record import digest_paths, hash_network
from glrl_fast.report import figures, flows, markup, text
from glrl_fast.report.markup import element
from glrl_fast.support import arguments, files
from glrl_fast.support.version import __version__
from glrl_fast.trips.paths import Paths

_MOST_DROPPED = 50
_MOST_MISSES = 10
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def fit_fragment(fit: Estimates) -> str:
    parts = [
        # These classes keep a notebook from typesetting $…$ in users' names.
        f'<div class="glrl tex2jax_ignore mathjax_ignore"><style>{markup.STYLE}</style>',
        f"<p>{element('strong', text.title(fit))}</p>",
        *_alerts(fit),
        *_estimates(fit.table(), text.table_note(fit, "robust", None, 0.95)),
        markup.facts(text.facts(fit)),
        "</div>",
    ]
    return "\n".join(parts)


def write_report(
    fit: Estimates,
    path: str | os.PathLike[str],
    paths: Paths | None = None,
    bootstrap: Bootstrap | None = None,
    kind: str = "robust",
    by: str | None = None,
    level: float = 0.95,
) -> None:
    """`kind`, `by` and `level` are those of `Fit.table`."""
    if paths is None and fit.sample is not None:
        paths = fit.sample.likelihood.paths
    _check(fit, paths, bootstrap)
    title = text.title(fit) + ("" if fit.converged else ": NOT CONVERGED")
    # Entered first, so that a bad path is refused before the flows are predicted.
    with files.atomic_path(path) as temporary, temporary.open("w", encoding="utf-8") as file:
        sections = {
            "Estimates": _estimates(
                fit.table(kind, by, level), text.table_note(fit, kind, by, level)
            ),
            "Bootstrap": [] if bootstrap is None else _bootstrap(bootstrap, level),
            "Specification": _specification(fit),
            "Diagnostics": [markup.facts(text.facts(fit))],
            "Dropped trips": [] if paths is None else _dropped(paths),
            "Observed and predicted link flows": _flows(fit, paths),
        }
        lines = [
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            '<link rel="icon" href="data:,">',
            element("title", title),
            f'<style>{markup.STYLE}{markup.PAGE_STYLE}</style>\n</head>\n<body class="glrl">',
            element("h1", title),
            element("p", f"{fit.n_paths:,} paths · glrl_fast {__version__}", "note"),
            *_alerts(fit),
        ]
        for heading, parts in sections.items():
            if parts:
                lines += ["<section>", element("h2", heading), *parts, "</section>"]
        file.write("\n".join([*lines, "</body>\n</html>\n"]))


def _check(fit: Estimates, paths: Paths | None, bootstrap: Bootstrap | None) -> None:
    if paths is not None:
        arguments.instance(paths, "paths", Paths, "See read_paths.")
        network = fit.model.network
        same_ids = paths.network.link_ids.equals(network.link_ids)
        if not same_ids or hash_network(paths.network) != hash_network(network):
            raise InputError("The paths are on another network. Read them with the fit's own.")
    if bootstrap is not None:
        arguments.instance(bootstrap, "bootstrap", Bootstrap, "Pass the result of fit.bootstrap.")
        if not bootstrap._fit.params.equals(fit.params):
            raise InputError("The bootstrap is of another fit. Pass this fit's own.")


def _alerts(fit: Estimates) -> list[str]:
    banner = element("p", "NOT CONVERGED: these values are not estimates.", "failure", "role=alert")
    return [banner] * (not fit.converged) + markup.warnings(fit.warnings)


def _estimates(table: pd.DataFrame, note: str) -> list[str]:
    cells = text.formatted(table).replace("-", "−", regex=True)
    groups = {
        group.capitalize(): members.drop(columns="group").itertuples()
        for group, members in cells.groupby("group", sort=False)
    }
    headings = ["parameter", *cells.columns.drop("group").str.replace("_", ". ")]
    return [markup.table(headings, groups, numeric=True), element("p", note, "note")]


def _bootstrap(bootstrap: Bootstrap, level: float) -> list[str]:
    failures = [
        f"{count:,} of the replicates failed and are left out: {reason}."
        for reason, count in bootstrap.failures.value_counts().items()
    ]
    return markup.warnings(failures) + _estimates(
        bootstrap.table(level), bootstrap_note(bootstrap, level)
    )


def bootstrap_note(bootstrap: Bootstrap, level: float) -> str:
    units = "paths" if bootstrap.by is None else f"clusters (by {bootstrap.by})"
    return (
        f"{len(bootstrap.params):,} replicates over {units}, {bootstrap.n_failed:,} failed; "
        f"seed {bootstrap.seed}; {100 * level:g}% percentile intervals."
    )


def _specification(fit: Estimates) -> list[str]:
    model = fit.model

    def status(value: float | str) -> str:
        return "estimated" if value == "estimate" else f"fixed at {value:g}"

    groups = {
        side: [(name, x, status(model.fixed.get(name, "estimate"))) for name, x in terms.items()]
        for side, terms in (("Global", model.global_utility), ("Local", model.local_utility))
        if terms
    }
    groups["Scale"] = [
        ("mu", "scale of each choice", status(model.mu)),
        ("mu_g", "scale of the value function", status(model.mu_g)),
        ("gamma", "discount factor", status(model.gamma)),
    ]
    normalisers = ", ".join(f"{name} = {value:g}" for name, value in model.normalisers.items())
    notes = [element("p", f"Normalisers: {normalisers}.", "note")] if normalisers else []
    return [markup.table(["parameter", "attribute", "value"], groups), *notes]


def _dropped(paths: Paths) -> list[str]:
    if not (count := len(paths.dropped)):
        return []
    reasons = ", ".join(
        f"{why}: {n:,}" for why, n in paths.dropped["reason"].value_counts().items()
    )
    listed = f" The first {_MOST_DROPPED} follow." * (count > _MOST_DROPPED)
    rows = paths.dropped.head(_MOST_DROPPED).itertuples(index=False)
    return [
        *markup.warnings([f"Faulty trips left out: {count:,} ({reasons}).{listed}"]),
        markup.table(["trip", "reason", "detail"], {"": rows}),
    ]


def _flows(fit: Estimates, paths: Paths | None) -> list[str]:
    if paths is None:
        return [element("p", "A saved fit holds no paths. Pass them to compare flows.")]
    parts: list[str] = []
    problems: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", GlrlWarning)
        try:
            table = flows.observed_and_predicted(fit, paths)
        except (InfeasibleError, ConvergenceError, InputError) as error:
            problems.append(f"Flows cannot be predicted. {error}")
        else:
            parts = _flow_tables(fit, paths, table)
            try:
                pictures = figures.flow_figures(fit.model.network, table)
                parts.insert(2, f'<div class="figures">{"".join(pictures)}</div>')
            except InputError as error:
                problems.append(f"The pictures are missing. {error}")
    problems += [str(each.message) for each in caught if each.category is GlrlWarning]
    for problem in dict.fromkeys(problems):
        warn(f"In the report: {problem}")
    return markup.warnings(problems) + parts


def _flow_tables(fit: Estimates, paths: Paths, table: pd.DataFrame) -> list[str]:
    is_fitted = digest_paths(paths, 0).paths_hash == fit.data.paths_hash
    notes = [
        f"Expected flows for the origins and destinations of {len(paths):,} paths,",
        "the ones that were fitted." if is_fitted else "which are not the ones that were fitted.",
        "First links are given, and count in both flows." * (paths.origin == "link"),
        "Maps show each link on the right of its direction of travel."
        if figures.has_map(fit.model.network)
        else "The network has no coordinates, so there is no map.",
    ]
    table = table.assign(difference=table["predicted"] - table["observed"])
    misses = table.iloc[(-table["difference"].abs()).to_numpy().argsort(kind="stable")]
    decimals = max(1, 3 - math.floor(math.log10(table["observed"].max())))
    cells = misses.head(_MOST_MISSES).map(lambda flow: f"{flow:z,.{decimals}f}".replace("-", "−"))
    return [
        element("p", " ".join(filter(None, notes))),
        markup.facts(flows.agreement(table[["observed", "predicted"]])),
        element("h3", "Largest differences"),
        markup.table(["link", *cells], {"": cells.itertuples()}, numeric=True),
    ]
