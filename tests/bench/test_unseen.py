import pytest

from bench import networks, unseen, workloads


def test_the_baseline_agrees_with_the_engine_on_half_of_the_links():
    plain = workloads.on_network(networks.grid(12), 60, 3).plain()
    workload = unseen.half_hidden(plain, plain.network.links["cost"])
    assert len(workload.paths._link_index) / len(plain.paths._link_index) == pytest.approx(
        0.5, abs=0.01
    )
    rival = unseen.UnseenRival(workload)
    assert len(rival.baseline._gap_blocks) > 3
    assert rival.check(workload.model().likelihood(workload.paths)) < 1e-10
