"""Comparing fits of the same paths."""

from collections.abc import Mapping
from typing import NamedTuple

import pandas as pd

from glrl_fast.errors import InputError, warn
from glrl_fast.estimation.estimates import Estimates


class LikelihoodRatioTest(NamedTuple):
    statistic: float
    df: int
    p_value: float


def _same_data(fits: Mapping[str, Estimates]) -> bool:
    """Whether all are fits of the same paths, with the same weights and conventions."""
    return len({fit.data for fit in fits.values()}) == 1


def compare(fits: Mapping[str, Estimates]) -> pd.DataFrame:
    """A row per fit: its measures of fit, then its estimates."""
    if not _same_data(fits):
        warn("These fits are of different data, so their likelihoods, AIC and BIC do not compare.")
    measures = ("loglik", "aic", "bic", "adjusted_rho_squared", "n_paths", "converged")
    rows = [
        {"n_params": len(fit.params)} | {measure: getattr(fit, measure) for measure in measures}
        for fit in fits.values()
    ]
    estimates = pd.DataFrame([fit.params.to_dict() for fit in fits.values()])
    estimates = estimates.rename(columns={name: f"{name} (estimate)" for name in rows[0]})
    return pd.DataFrame(rows).join(estimates).set_axis(pd.Index(list(fits), name="model"))


def _why_not_nested(restricted: Estimates, full: Estimates) -> str | None:
    small, large = restricted.model, full.model
    for side in ("global_utility", "local_utility"):
        offered = {"".join(text.split()) for text in getattr(large, side).values()}
        for name, text in getattr(small, side).items():
            if "".join(text.split()) not in offered and small.fixed.get(name) != 0:
                return f"the {side} of the full model has no term {text!r}"
    for setting in ("mu_g", "gamma", "max_links"):
        if getattr(large, setting) not in ("estimate", getattr(small, setting)):
            return f"their {setting} differs"
    return None


def likelihood_ratio_test(restricted: Estimates, full: Estimates) -> LikelihoodRatioTest:
    """Test a model against a larger one that contains it: χ² = 2·(the gain in log-likelihood)."""
    from scipy.special import chdtrc

    fits = {"restricted": restricted, "full": full}
    if not _same_data(fits):
        raise InputError(
            "The two fits are of different data: their paths, weights, network or origin and "
            "destination conventions differ. Fit both models to the same Paths."
        )
    for name, fit in fits.items():
        if not fit.converged or fit.diagnostics.unidentified:
            raise InputError(
                f"The {name} fit did not converge or is not identified. See its summary()."
            )
    df, statistic = len(full.params) - len(restricted.params), 2 * (full.loglik - restricted.loglik)
    if df < 1 or statistic < -1e-4:
        raise InputError(
            f"The full model must have more parameters and fit at least as well, but it has "
            f"{len(full.params)} against {len(restricted.params)}, and a log-likelihood of "
            f"{full.loglik:.3f} against {restricted.loglik:.3f}. Pass the restricted fit first; "
            "for models that are not nested, use compare or cross_validate."
        )
    if reason := _why_not_nested(restricted, full):
        warn(f"The test holds only for nested models, and these may not be: {reason}.")
    if abs(full.data.total_weight / full.n_paths - 1) > 1e-9:
        warn("The test takes weights as counts of trips. Scale survey weights to a mean of 1.")
    statistic = max(statistic, 0.0)
    return LikelihoodRatioTest(statistic, df, float(chdtrc(df, statistic)))
