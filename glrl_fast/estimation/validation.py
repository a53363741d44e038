"""Out-of-sample validation of several models on the same splits."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glrl_fast import arguments
from glrl_fast.engine.arrays import Ints
from glrl_fast.errors import InputError, first_few, warn
from glrl_fast.estimation import inference
from glrl_fast.estimation.progress import progress_bar
from glrl_fast.estimation.refit import Refitter
from glrl_fast.estimation.workers import run_all
from glrl_fast.model import Model
from glrl_fast.paths import Paths


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """`scores` has a row per split and a column per model: the held-out log-likelihood per path,
    or NaN where the fit failed. `held_out` (splits, paths) marks the paths that each split tests.
    """

    scores: pd.DataFrame
    held_out: np.ndarray

    def table(self) -> pd.DataFrame:
        """By model: the mean and spread of the scores, over the splits where no model failed."""
        common = self.scores.dropna()
        columns = {
            "mean": common.mean(),
            "std": common.std(),
            "best": common.eq(common.max(axis=1), axis=0).sum(),
            "failed": self.scores.isna().sum(),
        }
        return pd.DataFrame(columns).rename_axis("model")

    def __repr__(self) -> str:
        heading = f"Held-out log-likelihood per path, over {len(self.scores):,} splits"
        return f"{heading}\n{self.table().to_string()}"


def _splits(units: Ints, splits: int, test_size: float, folds: int | None, seed: int) -> np.ndarray:
    n_units, random = int(units.max()) + 1, np.random.default_rng(seed)
    if n_units < 2:
        raise InputError("Validation needs at least two paths.")
    if folds is not None:
        folds = arguments.whole_number(folds, "folds", 2, n_units)
        return (random.permutation(n_units) % folds)[units] == np.arange(folds)[:, None]
    n_tested = round(arguments.fraction(test_size, "test_size") * n_units)
    if not 0 < n_tested < n_units:
        raise InputError(
            f"test_size={test_size} holds out {n_tested} of {n_units}. Leave some on each side."
        )
    splits = arguments.whole_number(splits, "splits", 1, 10**4)
    return np.array([(random.permutation(n_units) < n_tested)[units] for _ in range(splits)])


def _score(problem: tuple[list[Refitter], np.ndarray], task: tuple[int, int]) -> tuple[float, str]:
    refit, tested = problem[0][task[1]], problem[1][task[0]]
    outcome, weights = refit(~tested, per_path=True), refit.likelihood.paths.weights[tested]
    if outcome.per_path is None or not weights.any():
        return np.nan, outcome.failure or "no held-out path with a positive weight"
    return float(np.average(outcome.per_path[tested], weights=weights)), ""


def cross_validate(
    models: Mapping[str, Model],
    paths: Paths,
    splits: int = 20,
    test_size: float = 0.2,
    seed: int = 0,
    folds: int | None = None,
    by: str | None = None,
    threads: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Validation:
    """Fit each model on part of the paths and score it on the rest.

    There are `splits` random holdouts of `test_size`, or else `folds` that test each path once.
    `by` names a trips column whose clusters stay on one side. `executor` is a `concurrent.futures`
    executor or a Dask client.
    """
    if not isinstance(models, Mapping) or not models:
        raise InputError('models must be a dict of models by name, such as {"G": model}.')
    for name, model in models.items():
        arguments.instance(model, f"Model {name!r}", Model, "For a fit, pass fit.model.")
    arguments.instance(paths, "paths", Paths, "See read_paths and Paths.from_sequences.")
    units = np.arange(len(paths)) if by is None else inference.clusters(paths, by)
    held_out = _splits(units, splits, test_size, folds, arguments.random_seed(seed))
    # The fit on all paths only gives each split its start, which does not change its maximum.
    refits = [
        Refitter(model.fit(paths, threads=threads, progress=progress), f"Validating {name!r}")
        for name, model in models.items()
    ]
    tasks = [(split, index) for split in range(len(held_out)) for index in range(len(refits))]
    bar = progress_bar(progress, "Validation", "fits", len(tasks))
    results = run_all(
        _score, (refits, held_out), tasks, arguments.thread_count(threads), executor, bar
    )

    names = list(models)
    failures = [
        f"{names[index]!r} on split {split} ({failure})"
        for (split, index), (_, failure) in zip(tasks, results, strict=True)
        if failure
    ]
    if failures:
        warn(f"Fits failed, and have no score: {first_few(failures, len(failures))}.")
    scores = np.reshape([score for score, _ in results], (len(held_out), -1))
    return Validation(pd.DataFrame(scores, columns=names).rename_axis("split"), held_out)
