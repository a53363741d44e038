"""The result of estimation."""

import math
import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from glrl_fast import arguments
from glrl_fast.engine.arrays import Floats
from glrl_fast.errors import ConvergenceError, InputError, warn
from glrl_fast.estimation import inference
from glrl_fast.estimation.optimizer import Box
from glrl_fast.estimation.record import DataDigest, Diagnostics
from glrl_fast.likelihood import Likelihood
from glrl_fast.model import Model
from glrl_fast.network import Network
from glrl_fast.paths import Paths

if TYPE_CHECKING:
    from glrl_fast.estimation.bootstrap import Bootstrap
    from glrl_fast.prediction.choice import Choice


class Sample(NamedTuple):
    """What a fit knows only while it has its paths."""

    likelihood: Likelihood
    box: Box
    curvature: Floats  # −Hessian, in the parameters' units
    inverse: Floats  # of −Hessian
    scores: Floats  # (paths, K), weighted


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """From `Model.fit` or `load_fit`. `params` holds the free parameters: global, local, scale."""

    model: Model
    params: pd.Series
    loglik: float
    null_loglik: float
    data: DataDigest
    diagnostics: Diagnostics
    covariances: dict[str, Floats]  # empty away from a maximum
    limits: dict[Any, int]  # by destination id, for max_links="observed"
    sample: Sample | None

    @property
    def converged(self) -> bool:
        """Whether the estimates are a maximum of the likelihood, all of them finite."""
        return not (self.diagnostics.failure or self.diagnostics.diverging)

    @property
    def warnings(self) -> list[str]:
        messages = self.diagnostics.warnings()
        robust, hessian = self.std_errors(), self.std_errors("hessian")
        lacking = robust.index[robust.isna() & hessian.notna()]
        narrow = robust.index[
            5 * robust < hessian * math.sqrt(self.data.total_weight / self.n_paths)
        ]
        if len(narrow):
            messages.append(
                f"The robust errors of {', '.join(map(repr, narrow))} are under a fifth of the "
                "Hessian's, and probably too small: few paths bear on them, or the likelihood is "
                "nearly flat. Use the Hessian's errors, or fix those terms."
            )
        if len(lacking):
            messages.append(
                f"There are too few different paths for robust errors of "
                f"{', '.join(map(repr, lacking))}. The Hessian's errors remain."
            )
        return messages

    @property
    def solver(self) -> str:
        """What solved the value functions at the estimates, such as "lu-nodes"."""
        return " + ".join(self.diagnostics.solvers)

    @property
    def n_paths(self) -> int:
        return self.data.n_paths

    @property
    def aic(self) -> float:
        return 2 * len(self.params) - 2 * self.loglik

    @property
    def bic(self) -> float:
        return math.log(self.n_paths) * len(self.params) - 2 * self.loglik

    @property
    def adjusted_rho_squared(self) -> float:
        if self.null_loglik == 0:
            return math.nan
        return 1 - (self.loglik - len(self.params)) / self.null_loglik

    def covariance(self, kind: str = "robust", by: str | None = None) -> pd.DataFrame:
        """Robust, Hessian, or clustered by a trips column. NaN where there is no valid one."""
        arguments.one_of(kind, "kind", ("robust", "hessian", "cluster"))
        if (kind == "cluster") != (by is not None):
            raise InputError('kind="cluster" and by=<a column of the trips table> go together.')
        names, n_units = self.params.index, self.n_paths
        matrix = self.covariances.get(kind, np.full((len(names), len(names)), np.nan))
        if kind == "cluster" and self.covariances:
            sample = self.require_sample("Clustering")
            cluster = inference.clusters(sample.likelihood.paths, by)
            n_units = len(np.unique(cluster[sample.likelihood.paths.weights > 0]))
            scores = pd.DataFrame(sample.scores).groupby(cluster).sum().to_numpy()
            matrix = inference.sandwich(sample.inverse, scores)
        invalid = names.isin(self.diagnostics.without_errors)
        if self.covariances and kind != "hessian":
            # Scores sum to zero, so too few of them, or equal ones, measure no spread.
            least = (
                1e-8
                * self.covariances["hessian"].diagonal()
                * self.data.total_weight
                / self.n_paths
            )
            invalid |= ~(matrix.diagonal() > least) | (n_units <= np.count_nonzero(~invalid))
        return pd.DataFrame(np.where(invalid | invalid[:, None], np.nan, matrix), names, names)

    def std_errors(self, kind: str = "robust", by: str | None = None) -> pd.Series:
        variances = self.covariance(kind, by).to_numpy().diagonal()
        return pd.Series(np.sqrt(variances), self.params.index, name="std_error")

    def table(
        self, kind: str = "robust", by: str | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """A row per parameter: group, estimate, std_error, t, p, lower, upper."""
        errors = self.std_errors(kind, by)
        margin = inference.critical_value(level) * errors
        return inference.coefficient_table(
            self.model, self.params, errors, self.params - margin, self.params + margin
        )

    def summary(self, kind: str = "robust", by: str | None = None, level: float = 0.95) -> str:
        from glrl_fast.report.text import summary

        return summary(self, kind, by, level)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        from glrl_fast.report.html import fit_fragment

        return fit_fragment(self)

    def to_latex(self, kind: str = "robust", by: str | None = None, level: float = 0.95) -> str:
        """The table and the measures of fit as a LaTeX tabular, which needs booktabs."""
        from glrl_fast.report.latex import to_latex

        return to_latex(self, kind, by, level)

    def report(
        self,
        path: str | os.PathLike[str],
        paths: Paths | None = None,
        bootstrap: "Bootstrap | None" = None,
        kind: str = "robust",
        by: str | None = None,
        level: float = 0.95,
    ) -> None:
        """Write one self-contained HTML page. A loaded fit needs `paths` to compare flows."""
        from glrl_fast.report.html import write_report

        if paths is None and self.sample is not None:
            paths = self.sample.likelihood.paths
        write_report(self, path, paths, bootstrap, kind, by, level)

    def ratio(
        self,
        numerator: str,
        denominator: str,
        scale: float = 1.0,
        kind: str = "robust",
        by: str | None = None,
        level: float = 0.95,
    ) -> inference.Ratio:
        """scale × numerator / denominator, with a delta-method interval."""
        self.warn_if_unconverged()
        top, bottom = inference.ratio_terms(self.model, self.params, (numerator, denominator))
        scale = arguments.number(scale, "scale")
        slopes = pd.Series([scale / bottom, -scale * top / bottom**2], [numerator, denominator])
        slopes = slopes[slopes.index.isin(self.params.index)]
        covariance = self.covariance(kind, by).loc[slopes.index, slopes.index].to_numpy()
        error = float(np.sqrt(np.abs(slopes.to_numpy() @ covariance @ slopes.to_numpy())))
        estimate, margin = scale * top / bottom, inference.critical_value(level) * error
        return inference.Ratio(estimate, error, estimate - margin, estimate + margin)

    def bootstrap(
        self,
        replicates: int = 100,
        seed: int = 0,
        threads: int | None = None,
        executor: Any = None,
        by: str | None = None,
        progress: bool | None = None,
    ) -> "Bootstrap":
        """Refit on paths drawn with replacement, or on whole clusters named by a trips column.

        `executor` is a `concurrent.futures` executor or a Dask client.
        """
        from glrl_fast.estimation.bootstrap import bootstrap

        return bootstrap(self, replicates, seed, threads, executor, by, progress)

    def profile_gamma(self, gammas: Iterable[float] | None = None) -> pd.DataFrame:
        """Refit at each discount factor (by default 0.90, 0.91, … 1): a row per gamma."""
        from glrl_fast.estimation.profile import profile_gamma

        return profile_gamma(self, gammas)

    def choice(self, scenario: Network | None = None, threads: int | None = None) -> "Choice":
        """The fitted model for prediction, on its own network or on a scenario."""
        from glrl_fast.prediction.choice import Choice

        self.warn_if_unconverged()
        if names := self.diagnostics.unidentified:
            warn(
                f"The values of {', '.join(map(repr, names))} are not identified, so a prediction "
                "is arbitrary wherever those attributes part from their fitted pattern."
            )
        model = self.model if scenario is None else self.model.variant(scenario)
        return Choice(model, self.params, threads, self.limits, self.data.destination)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write JSON that `load_fit` reads: enough to report and predict, without the paths."""
        from glrl_fast.estimation.storage import save

        save(self, path)

    def warn_if_unconverged(self) -> None:
        if not self.converged:
            warn("This uses a fit that did not converge; see its summary().")

    def require_sample(self, purpose: str) -> Sample:
        if self.diagnostics.failure:
            raise ConvergenceError(
                f"{purpose} needs a converged fit, but {self.diagnostics.failure}."
            )
        if self.sample is None:
            raise InputError(
                f"{purpose} needs the paths, which a saved fit does not hold. "
                "Fit again: fit.model.fit(paths, start=fit.params)."
            )
        return self.sample
