import subprocess

import numpy as np
import pytest

from bench import against, networks, workloads
from bench.processes import ROOT


@pytest.fixture
def small(monkeypatch):
    local = workloads.on_network(networks.grid(20), 100, 3)

    def variants(*_):
        return {"plain": local.plain(), "local": local}

    variants.cache_clear = lambda: None
    monkeypatch.setattr(against, "variants", variants)
    monkeypatch.setattr(against, "take_turns", lambda clocks, *_: np.array([[c() for c in clocks]]))
    return local


def test_a_checkout_agrees_with_itself_on_the_workloads_own_inputs(small, tmp_path):
    rows = list(against.study(tmp_path, 1, str(ROOT), ["grid"], tmp_path))
    assert [row.get("relative_difference") for row in rows] == [0, 0, None]
    assert all(row["value"] == row["their_seconds"] / row["our_seconds"] for row in rows)
    with against.side_in(ROOT.resolve()) as side:
        side.ask("load", str(tmp_path / "grid.pickle"), 1)
        value = side.ask("prepare", "local")[0]
    expected = small.model().likelihood(small.paths).value(1.05 * small.theta)
    assert value == pytest.approx(expected, rel=1e-12)


def test_targets_hold_only_against_the_commit_that_they_were_set_for():
    rows = [against.speedup("Job", commit, [1.0, 3.0], 2) for commit in ("a749a06", "HEAD")]
    assert [(row["value"], row["at_least"]) for row in rows] == [(3, 2), (3, 0.95)]


def test_a_disagreement_stops_the_study():
    class Fixed:
        def __init__(self, *numbers):
            self.ask = lambda *_: numbers

    for other in (Fixed(-10.001, 2.0), Fixed(-10.0, 2.001), Fixed(-10.0, np.nan)):
        with pytest.raises(AssertionError, match="but the other"):
            against.race_evaluations([Fixed(-10.0, 2.0), other], "plain", "Grid", "HEAD")


def test_a_commit_is_unpacked_and_an_unknown_one_is_named(tmp_path):
    shown = ["git", "show", "HEAD:glrl_fast/__init__.py"]
    if (source := subprocess.run(shown, cwd=ROOT, capture_output=True)).returncode:
        pytest.skip("this copy has no history")
    folder = against.check_out("HEAD", tmp_path)
    assert (folder / "glrl_fast" / "__init__.py").read_bytes() == source.stdout
    with pytest.raises(SystemExit, match="nonesuch is neither"):
        against.check_out("nonesuch", tmp_path)


def test_the_first_run_starts_each_side_with_an_empty_cache(monkeypatch, tmp_path):
    for side, seconds in (("old", 1.5), ("new", 0.0)):
        (tmp_path / side / "glrl_fast").mkdir(parents=True)
        (tmp_path / side / "glrl_fast" / "__init__.py").touch()
        (tmp_path / side / "glrl_fast" / "__main__.py").write_text(
            "import os, time; os.mkdir(os.environ['NUMBA_CACHE_DIR'] + '/kernels'); "
            f"time.sleep({seconds})"
        )
    monkeypatch.setattr(against, "ROOT", tmp_path / "new")
    [row] = against.first_run(tmp_path, 2, str(tmp_path / "old"), tmp_path)
    assert row["value"] == row["their_seconds"] / row["our_seconds"] > 1
