def test_starts_are_reported(glrl):
    run = glrl("fit link.csv trips.csv --model m.toml --starts 4 --seed 2")
    assert run.status == 0
    assert "4 of 4" in run.out
