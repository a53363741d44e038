import pytest

from bench import against, family, link_size, networks, workloads
from bench.processes import ROOT


def test_the_study_agrees_with_itself(tmp_path, monkeypatch):
    plain = workloads.on_network(networks.grid(30), 20, 3).plain()
    small = family.with_size(plain, {"cost": -1.0, "constant": -1.0}, -0.227)
    monkeypatch.setattr(link_size, "sized_grid", lambda side: small)
    (row,) = link_size.preparation(tmp_path, 1, str(ROOT), tmp_path)
    assert row["relative_difference"] == 0
    assert row["value"] == row["their_seconds"] / row["our_seconds"]


@pytest.mark.parametrize("theirs", [[-10.001, 2.0], [-10.0, 2.001]])
def test_another_value_or_gradient_is_refused(theirs):
    with pytest.raises(AssertionError, match="this checkout gives"):
        against.values_agree([-10.0, 2.0], theirs, "Link size")
