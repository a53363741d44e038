"""Array types, and NumPy idioms for ragged arrays (a `start` array of offsets, then the items)."""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[Any]
Flags = NDArray[np.bool_]


def starts_of(counts: Ints) -> Ints:
    """Offsets (n + 1,) of n consecutive runs with these lengths."""
    start = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=start[1:])
    return start


def expand(first: Ints, counts: Ints) -> Ints:
    """The ranges first[i] … first[i] + counts[i] − 1, one after another."""
    start = starts_of(counts)
    return np.repeat(first - start[:-1], counts) + np.arange(start[-1])


def owners(start: Ints) -> Ints:
    """For each item of a ragged array, the run that it belongs to."""
    return np.repeat(np.arange(len(start) - 1, dtype=np.int32), np.diff(start))


def group_by(keys: Ints, n_keys: int) -> tuple[Ints, Ints]:
    """(start, items): items[start[key]:start[key + 1]] are the positions that hold `key`."""
    items = np.argsort(keys, kind="stable").astype(np.int32)
    return starts_of(np.bincount(keys, minlength=n_keys)), items


def take_runs(start: Ints, items: Ints, runs: Ints) -> tuple[Ints, Ints]:
    """The ragged array made of the given runs."""
    counts = start[runs + 1] - start[runs]
    return starts_of(counts), items[expand(start[runs], counts)]


def distinct(parts: Ints, keys: Ints) -> tuple[Ints, Ints]:
    """(one position of each distinct pair (part, key), ascending; each pair's rank). Keys ≥ 0.

    Each part is sorted alone, in the cache, so the time grows only in step with the parts.
    """
    (start, order), n_bits = group_by(parts, 0), len(keys).bit_length()
    if int(keys.max(initial=0)) >> (63 - n_bits):
        keys = np.unique(keys, return_inverse=True)[1]
    # With its position in each key's low bits, a plain sort does for an argsort, and much faster.
    tagged = keys.take(order).astype(np.int64, copy=False) << n_bits | order
    rank, firsts, count = np.empty(len(keys), np.int64), [tagged[:0]], 0
    for begin, end in pairwise(start.tolist()):
        own = np.sort(tagged[begin:end])
        members, is_new = own & (2**n_bits - 1), np.diff(own >> n_bits, prepend=-1) != 0
        rank[members] = np.cumsum(is_new) + (count - 1)
        firsts.append(members[is_new])
        count += len(firsts[-1])
    return np.concatenate(firsts), rank


def percentile_interval(replicates: Any, level: float) -> Floats:
    """(lower, upper) over the rows without NaN. Quantile p of n is the p·(n + 1)-th smallest."""
    if len(values := replicates.dropna()) < 2:
        return np.full((2, *values.shape[1:]), np.nan)
    return np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")
