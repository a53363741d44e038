import json
import sys

import pytest

import glrl_fast as gl
from bench import __main__ as command
from bench import networks, timing, workloads


@pytest.fixture
def small(monkeypatch):
    monkeypatch.setattr(
        timing, "take_turns", lambda clocks, budget: timing.np.array([[c() for c in clocks]])
    )
    return workloads.on_network(networks.grid(20), 300, 1)


@pytest.mark.parametrize("sample_above", [0, 10**6])
def test_json_and_export_let_others_repeat_a_workload(small, tmp_path, monkeypatch, sample_above):
    monkeypatch.setattr(timing, "SAMPLE_ABOVE", sample_above)
    monkeypatch.setattr(
        command.studies, "variants", lambda *_: {"plain": small.plain(), "local": small}
    )
    monkeypatch.setattr(
        sys, "argv", ["bench", "grid", "--json", f"{tmp_path}/r.json", "--export", str(tmp_path)]
    )
    command.main()
    row = json.loads((tmp_path / "r.json").read_text())["results"][1]
    network = gl.read_network(tmp_path / "grid-local" / "links.csv")
    paths = gl.read_paths(tmp_path / "grid-local" / "paths.csv", network)
    model = gl.Model(network, row["global_utility"], row["local_utility"], row["fixed"])
    assert model.likelihood(paths).value(row["theta"]) == pytest.approx(row["loglik"], rel=1e-12)
    assert row["baseline_is_sampled"] == (sample_above == 0)


def test_a_disagreement_stops_the_benchmark(small):
    other = small.model(mu_g=1.001).likelihood(small.paths)
    with pytest.raises(AssertionError, match="but the baseline"):
        timing.Rival(small).check(other)
