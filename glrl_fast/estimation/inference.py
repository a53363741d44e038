"""Standard errors, tests and intervals from estimates and their covariance."""

import math
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glrl_fast.errors import InputError, first_few, suggest, warn
from glrl_fast.specification.model import Specification
from glrl_fast.support import arguments
from glrl_fast.support.arrays import Floats, Ints
from glrl_fast.trips.paths import Paths

FEW_CLUSTERS = 20


class Ratio(NamedTuple):
    """scale × numerator / denominator, with its standard error and interval."""

    estimate: float
    std_error: float
    lower: float
    upper: float


def sandwich(inverse: Floats, scores: Floats) -> Floats:
    """H⁻¹ (Σ s sᵀ) H⁻¹, for scores (independent units, K)."""
    return inverse @ np.einsum("ni,nj->ij", scores, scores) @ inverse


def clusters(paths: Paths, by: Any) -> Ints:
    """Each path's cluster, numbered from 0, from a column of the trips table."""
    if not isinstance(by, str) or by not in paths.trips:
        raise InputError(
            f"The trips table has no column {by!r}. {suggest(by, paths.trips.columns)}"
        )
    codes = pd.factorize(paths.trips[by])[0]
    if len(missing := paths.trips.index[codes < 0]):
        raise InputError(
            f"Column {by!r} is empty for trips {first_few(missing, len(missing))}. "
            "Give every trip a cluster."
        )
    count = len(np.unique(codes[paths.weights > 0]))
    if count < 2:
        raise InputError(f"Column {by!r} puts all trips in one cluster. Cluster by another.")
    if count < FEW_CLUSTERS:
        warn(f"Column {by!r} gives only {count} clusters, so the errors may be much too small.")
    return codes


def critical_value(level: float) -> float:
    return NormalDist().inv_cdf(0.5 + arguments.fraction(level, "level") / 2)


def coefficient_table(
    model: Specification, params: pd.Series, errors: pd.Series, lower: Any, upper: Any
) -> pd.DataFrame:
    """Coefficients are tested against 0 and scale parameters against 1, with normal p-values."""
    groups = [model.group_of(name) for name in params.index]
    t = (params - [float(group == "scale") for group in groups]) / errors
    columns = {
        "group": groups,
        "estimate": params,
        "std_error": errors,
        "t": t,
        "p": [math.erfc(abs(value) / math.sqrt(2)) for value in t],
        "lower": lower,
        "upper": upper,
    }
    return pd.DataFrame(columns, index=params.index).rename_axis("parameter")


def ratio_terms(
    model: Specification, params: pd.Series, names: tuple[str, str]
) -> tuple[float, float]:
    """The values of a numerator and a denominator, which may be free or fixed."""
    values = model.fixed | dict(params.items())
    for name in names:
        if not isinstance(name, str) or name not in values:
            raise InputError(f"The model has no coefficient {name!r}. {suggest(name, values)}")
    if values[names[1]] == 0:
        raise InputError(f"{names[1]!r} is zero, so it cannot be a denominator.")
    return float(values[names[0]]), float(values[names[1]])
