"""Records with gaps for the random cases, and their probabilities on dense arrays."""

import warnings
from dataclasses import replace
from itertools import pairwise

import numpy as np

from glrl_fast import Paths
from tests.reference import log_sum, log_walk_sums


def with_records(case, records, **keywords):
    """The case with these lists of link positions for its walks."""
    start = np.cumsum([0, *map(len, records)])
    keywords = {"origin": case.paths.origin, "destination": case.paths.destination} | keywords
    with warnings.catch_warnings():  # random walks circle, so their gaps' ends often touch
        warnings.filterwarnings("ignore", ".*links that share a node")
        paths = Paths._from_indices(
            case.network, start, np.concatenate(records), gaps="keep", **keywords
        )
    return replace(case, walks=records, paths=paths)


def hide(case, seed=0, share=0.5, **keywords):
    """The case with about this share of its walks' inner links left out."""
    rng = np.random.default_rng(seed)
    records = [
        [k for i, k in enumerate(walk) if i in (0, len(walk) - 1) or rng.random() > share]
        for walk in case.walks
    ]
    return with_records(case, records, trips=case.paths.trips, **keywords)


def stops_of(case, reference, record):
    if case.paths.destination == "link":
        return (record[-1],)
    return reference.entering(case.head[record[-1]])


def least_positions(reference, record):
    """Each link's place, from 1, if every gap holds the fewest links that it can."""
    positions = [1]
    for left, entered in pairwise(record):
        reached, steps = reference.is_turn[left], 1
        while not reached[entered]:
            reached, steps = reference.is_turn[reached].any(axis=0), steps + 1
        positions.append(positions[-1] + steps)
    return positions


def seen_choices(case, global_terms, local_terms=None, **settings):
    """Each record's sum of the log-probabilities of the choices that it shows."""
    reference, result = case.reference(global_terms, **settings), []
    stops = [stops_of(case, reference, record) for record in case.walks]
    positions = [least_positions(reference, record) for record in case.walks]
    for i, record in enumerate(case.walks):
        local, local_first = case.utility(local_terms or {}, case.paths.trips["rain"].iloc[i])
        limit, total = reference.max_links, 0.0
        if limit == "observed":
            limit = max(p[-1] for p, s in zip(positions, stops, strict=True) if s == stops[i])
        if case.paths.origin == "node":
            origin = case.tail[record[0]]
            total = reference._log_first(origin, stops[i], limit, local_first)[record[0]]
        for link, choice, position in zip(record, [*record[1:], -1], positions[i], strict=True):
            if choice == -1 or reference.is_turn[link, choice]:
                links_left = None if limit is None else limit - position + 1
                total += reference._log_choices(stops[i], links_left, local, link)[choice]
        result.append(total)
    return np.array(result)


def log_product(left, right):
    return log_sum(left[:, :, None] + right, axis=1)


def unseen_links(case, global_terms, logits, mu=1.0):
    """Each record's log-probability. `logits` (2, links) are those of going unseen."""
    reference = case.reference(global_terms, mu=mu, mu_g=mu)
    log_m = mu * reference.global_utility
    hidden, seen = -np.logaddexp(0, -logits), -np.logaddexp(0, logits)
    across = log_product(log_product(log_m + hidden[0], log_walk_sums(log_m + hidden[1])), log_m)
    result = []
    for record in case.walks:
        stops = stops_of(case, reference, record)
        total = -mu * reference.values(stops)[record[0]]
        if case.paths.origin == "node":
            total += reference._log_first(case.tail[record[0]], stops, None, 0.0)[record[0]]
        for i, (left, entered) in enumerate(pairwise(record), start=2):
            is_turn = reference.is_turn[left, entered]
            total += (log_m if is_turn else across)[left, entered]
            total += 0.0 if i == len(record) else seen[1 - is_turn, entered]
        result.append(total)
    return np.array(result)
