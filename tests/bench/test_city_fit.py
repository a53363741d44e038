import numpy as np
import pytest

from bench import against, city_fit, networks, workloads
from bench.processes import ROOT


@pytest.fixture(autouse=True)
def town(monkeypatch):
    def city(data, n_trips=None, for_fit=False):
        return workloads.on_network(networks.grid(30), 200, 3, left=True)

    monkeypatch.setattr(city_fit, "city", city)
    monkeypatch.setattr(against, "take_turns", lambda clocks, *_: np.array([[c() for c in clocks]]))


def test_the_discounted_study_has_its_size_and_agrees_with_itself(tmp_path):
    workload = city_fit._for_discounting(tmp_path)
    assert (len(workload.paths), len(workload.paths._stop_sets()[1]) - 1) == (320, 32)
    assert workload.theta[1] == -1.4
    (row,) = city_fit.discounted(tmp_path, 1, str(ROOT), tmp_path)
    assert row["relative_difference"] == 0
    assert row["value"] == row["their_seconds"] / row["our_seconds"]


def test_the_fit_study_agrees_with_itself(tmp_path):
    speed, *errors, report = city_fit.whole_fit(tmp_path, 1, str(ROOT), tmp_path)
    for row in (speed, report):
        assert row["value"] == row["their_seconds"] / row["our_seconds"]
    assert [speed["difference_in_std_errors"], *(row["value"] for row in errors)] == [0, 0, 0]


def test_the_local_study_agrees_with_itself(tmp_path):
    (row,) = city_fit.local(tmp_path, 1, str(ROOT), tmp_path)
    assert row["relative_difference"] == 0
    assert row["value"] == row["their_seconds"] / row["our_seconds"]
