"""Whether a model's `unseen` suits the gaps in its paths."""

from collections.abc import Iterable

import numpy as np

from glrl_fast.engine.topology import GAP
from glrl_fast.errors import InputError, first_few
from glrl_fast.specification.model import UNSEEN_CONSTANTS, Specification
from glrl_fast.support.arrays import Ints
from glrl_fast.trips.paths import Paths

COMMON = 0.02  # of the recorded links are followed by a gap; docs/gaps.md has the bias there


def _gaps_by_path(paths: Paths) -> Ints:
    return np.add.reduceat(paths._turn_index == GAP, paths._start[:-1], dtype=np.int64)


def require_treatment(model: Specification, paths: Paths) -> None:
    if model.unseen is None and paths._n_gaps:
        trips = paths.trips.index[_gaps_by_path(paths) > 0]
        raise InputError(
            f"Trips {first_few(trips, len(trips))} have gaps, and the model does not say how to "
            "treat them. For plain recursive logit, give the model unseen={}, or better the link "
            "attributes that make a link go unseen, as in unseen={'short': 'log(length)'}: that "
            'sums over all the ways across each gap. For any model, unseen="skip" counts only '
            "the choices that were seen, which is biased when gaps are common."
        )


def cautions(model: Specification, paths: Paths) -> list[str]:
    """What a fit of these paths must tell its user."""
    if model.unseen is None:
        return []
    share = (paths.weights * _gaps_by_path(paths)).sum()
    share /= (paths.weights * np.diff(paths._start)).sum()
    if model.unseen == "skip" and share > COMMON:
        return [
            f'A gap follows {share:.0%} of the recorded links, and unseen="skip" leaves those '
            "choices out. That biases the estimates if some links go unseen more often than "
            "others, as short ones do between GPS points. For plain recursive logit, "
            "unseen={'short': 'log(length)'} models the gaps."
        ]
    if model.unseen != "skip" and not share and UNSEEN_CONSTANTS.keys() & set(model.names):
        return [
            "The paths have no gaps, so the coefficients of unseen have no finite estimates. "
            'Leave unseen out of the model, or pass gaps="keep" if trips with gaps were dropped.'
        ]
    return []


def why_incomparable(models: Iterable[Specification]) -> str | None:
    """Why these models' likelihoods of the same paths are of different things, if they are."""
    if len({bool(model.groups["unseen"]) for model in models}) < 2:
        return None
    return (
        "Some of these models have unseen={…}, whose likelihood also covers which links were "
        "seen, and some do not. So their likelihoods do not compare. Give all of them "
        'unseen={…}, or all of them unseen="skip".'
    )
