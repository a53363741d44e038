import numpy as np
import pytest

from bench import networks, workloads
from glrl_fast.engine.likelihood import observations


@pytest.mark.parametrize("settings", [{}, {"gamma": 0.9}, {"max_links": "observed"}], ids=str)
@pytest.mark.parametrize("is_plain", [True, False])
def test_groups_arranged_in_parts_are_as_if_arranged_at_once(settings, is_plain, monkeypatch):
    workload = workloads.on_network(networks.grid(30), 800, 1, left=True)
    workload = workload.plain() if is_plain else workload
    model, joined, counts = workload.model(**settings), observations._joined, []
    monkeypatch.setattr(observations, "_joined", lambda x, n: counts.append(len(x)) or joined(x, n))
    whole = model.likelihood(workload.paths, threads=1)._criterion.solver.observations
    monkeypatch.setattr(observations, "BATCH_STEPS", len(whole.state_of_step) // 3)
    parted = model.likelihood(workload.paths, threads=2)._criterion.solver.observations
    assert counts == [1, 3]
    one, other = (
        (*each.states, *each.entries, each.state_of_step, each.widest_block)
        for each in (whole, parted)
    )
    for expected, found in zip(one, other, strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)


@pytest.mark.parametrize("largest", [3, 2**54 - 1, 2**54, 2**62])
def test_distinct_pairs_with_keys_of_any_size(largest):
    rng = np.random.default_rng(0)
    parts, keys = rng.choice([0, 1, 4], 300), rng.choice([0, 1, largest // 2, largest], 300)
    _, first, rank = np.unique([parts, keys], True, True, axis=1)
    for found, expected in zip(observations.distinct(parts, keys), (first, rank), strict=True):
        np.testing.assert_array_equal(found, expected.ravel())
