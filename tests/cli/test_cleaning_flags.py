from pathlib import Path


def test_check_counts_detours_and_gaps_and_cleans_on_request(glrl):
    rows = "".join(f"{i},{i},{i + 1},0,1\n" for i in range(1, 6))
    Path("line.csv").write_text("link_id,from,to,directed,length\n" + rows)
    Path("t.csv").write_text("trip_id,nodes\na,1 2 3 2 3 4\nb,1 2 1\nc,1 2 4 5\n")
    assert "pass --keep-gaps" in glrl("fit line.csv t.csv --model m.toml").err
    run = glrl("check line.csv t.csv --keep-gaps --clean --out gone.csv")
    before, after = " ".join(run.out.split()).split("After cleaning")
    assert "U-turns 3 in 2 of 3 trips: a, b" in before and "Round trips 1 of 3 trips: b" in before
    assert "U-turns none" in after and "Gaps 1 in 1 of 2 trips: c" in after
    assert run.status == 0 and "Removed 2 links on spurs" in run.err
    assert "b,round trip" in Path("gone.csv").read_text()
