import json
from pathlib import Path

import pytest

FIT = "fit link.csv trips.csv --keep-gaps --model m.toml --out fit.json"


@pytest.fixture
def glrl(glrl):
    """One fork, slow or fast, with a link on either side that some records leave out."""
    Path("node.csv").unlink()
    Path("link.csv").write_text(
        "link_id,from,to,slow\n1,10,20,0\n2,20,30,0\n3,30,40,1\n4,30,40,0\n5,40,50,0\n"
    )
    counts = {"1 2 3 5": 10, "1 2 4 5": 30, "1 3 5": 5, "1 4 5": 15, "1 2 5": 40, "1 5": 60}
    rows = [links for links, count in counts.items() for _ in range(count)]
    Path("trips.csv").write_text(
        "trip_id,links\n" + "".join(f"{i},{links}\n" for i, links in enumerate(rows))
    )
    Path("demand.csv").write_text("origin,destination,flow\n10,50,100\n")
    return glrl


def test_a_model_file_with_an_empty_table_of_unseen_terms(glrl):
    Path("m.toml").write_text('[global_utility]\nslow = "slow"\n[unseen]\n')
    run = glrl(f"{FIT} --bootstrap 20 --report report.html")
    assert run.status == 0, run.err
    # slow = log(15/45), after_seen = log(120/120) and after_unseen = log(60/20)
    estimates = {"slow": -1.0986, "after_seen": 0.0, "after_unseen": 1.0986}
    assert json.loads(Path("fit.json").read_text())["params"] == pytest.approx(estimates, abs=1e-3)
    assert "after_unseen" in Path("report.html").read_text()
    assert glrl("flows link.csv demand.csv --fit fit.json --out flows.csv").status == 0


def test_skipping_and_making_no_choice(glrl):
    run = glrl(FIT)
    assert run.status == 2 and "have gaps" in run.err
    Path("m.toml").write_text('unseen = "skip"\n[global_utility]\nslow = "slow"\n')
    run = glrl(FIT)
    assert run.status == 0 and "biases the estimates" in run.out + run.err
