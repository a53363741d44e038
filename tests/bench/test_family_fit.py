import pickle

import pytest

from bench import against, family, family_fit, networks, workloads
from bench.processes import ROOT


def test_the_study_agrees_with_itself(tmp_path, monkeypatch):
    plain = workloads.on_network(networks.grid(12), 20, 10).plain()
    sized = family.with_size(plain, {"cost": -1.0, "constant": -1.0}, -0.227)
    inputs = against.describe({"both": family.with_nesting(sized, {"green": 0.3})})
    monkeypatch.setattr(family_fit, "_describe", lambda data: inputs)
    speed, *errors = family_fit.whole_fit(tmp_path, 1, str(ROOT), tmp_path)
    assert speed["value"] == speed["their_seconds"] / speed["our_seconds"]
    assert [speed["difference_in_std_errors"], *(row["value"] for row in errors)] == [0, 0, 0]


def test_a_contestant_gets_the_workloads_own_model(data, tmp_path):
    folder = (data / "borlange").parent
    (file := tmp_path / "both.pickle").write_bytes(pickle.dumps(family_fit._describe(folder)))
    with against.side_in(ROOT.resolve()) as side:
        side.ask("load", str(file), 1)
        value = side.ask("prepare", "both", 32)[0]
    workload = family.borlange(folder, "both")
    likelihood = workload.model().likelihood(workload.paths.select(range(32)))
    assert value == pytest.approx(likelihood.value(1.05 * workload.theta), rel=1e-12)
