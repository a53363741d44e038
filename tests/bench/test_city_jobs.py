"""The studies of whole predictions, on a small grid with zones."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import glrl_fast as gl
from bench import city_jobs, networks, workloads


@pytest.fixture
def town():
    grid = networks.grid(8)
    tables = {"table": grid.links.reset_index(), "nodes": grid.nodes.reset_index()}
    network = gl.Network.from_links(**tables, centroids=grid.node_ids[[0, 7, 30, -1]])
    return workloads.on_network(network, 4, 2, left=True)


def test_zones(town, monkeypatch):
    monkeypatch.setattr(city_jobs, "city", lambda data: town)
    monkeypatch.setattr(city_jobs, "clock", lambda call: lambda: call().size)
    monkeypatch.setattr(city_jobs, "take_turns", lambda cs, rounds: np.array([[c() for c in cs]]))
    rows = list(city_jobs.zones(None, 1))
    assert [row["at_most"] for row in rows] == [0.5, 1, 1, 2]
    assert [row["our_seconds"] for row in rows] == [len(town.network.links)] * 2 + [12 * 6] * 2


def test_memory(town, monkeypatch):
    small = replace(workloads.TABLE["million"], build=lambda data: town)
    monkeypatch.setitem(workloads.TABLE, "million", small)
    (row,) = city_jobs.million(None, 1)
    assert row["destinations"] == 4 and 0.01 < row["value"] < 4


def test_imbalance_finds_lost_travellers():
    network = gl.Network.from_links({"link_id": [1, 2], "source": [0, 1], "target": [1, 2]})
    demand = pd.DataFrame({"origin": [0], "destination": [2], "flow": [10]})
    assert city_jobs.imbalance(network, pd.Series([10.0, 9.0]), demand) == pytest.approx(0.1)
