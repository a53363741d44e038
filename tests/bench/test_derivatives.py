from bench import derivatives, networks, workloads


def test_both_ways_are_timed_and_agree(monkeypatch):
    real = derivatives.take_turns
    monkeypatch.setattr(derivatives, "take_turns", lambda clocks, budget: real(clocks, budget=0))
    rows = list(derivatives.compare("Grid", workloads.on_network(networks.grid(12), 20, 3), 1))
    assert [row["name"].split(": ")[1].split()[0] for row in rows] == ["formulas", "differences"]
    assert rows[0]["relative_difference"] < 1e-6
