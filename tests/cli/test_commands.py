import json
import math
from pathlib import Path

import pandas as pd
import pytest

from bench.workloads import LEFT

FIT = "fit link.csv trips.csv --model m.toml"
PREDICT = "link.csv demand.csv --fit fit.json"


def test_fit_and_its_files(glrl):
    run = glrl(f"{FIT} --out fit.json --table t.csv --report r.html --bootstrap 20 --threads 1")
    assert run.status == 0
    assert "-1.0986" in run.out and "20 replicates" in run.out
    assert "Fitted in" in run.err and "Fitted in" not in run.out
    row = pd.read_csv("t.csv").iloc[0]
    assert row["std_error"] == pytest.approx(math.sqrt(1 / 10 + 1 / 30))
    assert row["bootstrap_lower"] < row["estimate"] < row["bootstrap_upper"]
    assert "20 replicates" in Path("r.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--cluster person", "0.5164"),
        ("--weights w --errors hessian", "0.2582"),
        ("--level 0.9", "-1.6992"),
        ("--bound slow=-0.5: --start slow=2", "-0.5000"),
        ("--prism-start --solver lu --origin node", "origin = node"),
    ],
)
def test_flags_reach_every_output(glrl, flags, expected):
    assert expected in glrl(f"{FIT} {flags} --table t.tex --report r.html").out
    for file in ("t.tex", "r.html"):
        assert expected in Path(file).read_text(encoding="utf-8").replace("−", "-")


def test_an_unconverged_fit_is_marked_everywhere(glrl):
    run = glrl(f"{FIT} --max-iterations 0 --out fit.json --table t.csv --bootstrap 5")
    assert run.status == 1 and "NOT CONVERGED" in run.out
    assert "raise --max-iterations" in run.err and "bootstrap is skipped" in run.err
    assert not pd.read_csv("t.csv")["converged"].any()
    run = glrl(f"flows {PREDICT} --out f.csv")
    assert run.status == 1 and "NOT CONVERGED" in run.out


def test_flows_and_simulation(glrl):
    glrl(f"{FIT} --out fit.json")
    assert glrl(f"flows {PREDICT} --out f.csv").status == 0
    assert pd.read_csv("f.csv")["flow"].tolist() == pytest.approx([100, 25, 75], rel=1e-5)
    glrl(f"flows {PREDICT} --out f.geojson --crs EPSG:4326")
    feature = json.loads(Path("f.geojson").read_text())["features"][1]
    assert feature["properties"]["flow"] == pytest.approx(25, rel=1e-5)
    assert feature["geometry"]["coordinates"] == [[25.001, 60], [25.002, 60.001]]

    for file, seed in (("a.csv", 1), ("b.csv", 1), ("c.csv", 2)):
        assert "100 trips, 200 links" in glrl(f"simulate {PREDICT} --out {file} --seed {seed}").out
    assert Path("a.csv").read_text() == Path("b.csv").read_text() != Path("c.csv").read_text()
    assert glrl("fit link.csv a.csv --model m.toml").status == 0


def test_validate(glrl):
    Path("n.toml").write_text('[local_utility]\nslow = "slow"\n')
    run = glrl("validate link.csv trips.csv --model m.toml --model n.toml --folds 40 --out v.csv")
    expected = (10 * math.log(9 / 39) + 30 * math.log(29 / 39)) / 40
    assert run.status == 0 and f"{expected:.4f}" in run.out
    assert pd.read_csv("v.csv")[["m", "n"]].mean().tolist() == pytest.approx([expected] * 2, 1e-4)


def test_check(glrl):
    rows = ["1,1,2,0,1", "2,2,1,0,1", "3,2,3,1,0", "4,3,4,1,0", "5,4,2,1,0", "6,4,5,1,1"]
    rows += ["7,6,1,1,1", "8,8,9,1,1"]
    Path("net.csv").write_text("\n".join(["link_id,from,to,length,time", *rows]))
    Path("t.csv").write_text("trip_id,links\na,1 3\nb,1 4\n")
    run = glrl("check net.csv --out faults.csv t.csv")
    report = " ".join(run.out.split())
    for text in (
        "Core 5 of 8 links",
        "No way back to it 1 link: 6 No way from it 1 link: 7 Cut off from it 1 link: 8",
        "length 2 links: 1, 2. Each cycle has a U-turn",
        "time 3 links: 3, 4, 5. A model needs another cost",
        "gap 1 trip b: link 1 ends at node 2",
    ):
        assert text in report
    assert run.status == 2 and "Dropped" not in run.err
    assert pd.read_csv("faults.csv")["trip_id"].tolist() == ["b"]
    run = glrl("check net.csv t.csv --drop-faulty --cost 'length + time'")
    assert run.status == 0 and "length + time none" in " ".join(run.out.split())


def test_demo_and_its_files_agree(glrl):
    demo = glrl("demo")
    assert demo.status == 0 and "local greenery fits better" in demo.out
    assert glrl("demo --write d").status == glrl("demo --write d").status == 0
    logliks = next(line for line in demo.out.split("\n") if "Log-lik" in line).split()[1:]
    for name, loglik in zip(("global", "local"), logliks, strict=True):
        assert loglik in glrl(f"fit d d/trips.csv --model d/{name}.toml").out
    mine = Path("link.csv").read_text()
    assert "has other content" in glrl("demo --write .").err
    assert Path("link.csv").read_text() == mine and not Path("local.toml").exists()


def test_borlange(glrl, data):
    incidence, observations, time, angle = (
        f"'{data / 'borlange' / name}.txt'"
        for name in (
            "linkIncidence",
            "observationsForEstimBAI",
            "ATTRIBUTEestimatedtime",
            "ATTRIBUTEturnangles",
        )
    )
    terms = f'time = "time"\nleft = "{LEFT}"\nlink = "time > 0"\nuturn = "abs(angle) > 3.1"'
    Path("m.toml").write_text(f"[global_utility]\n{terms}")
    flags = f"--triplets --attribute time={time} --attribute angle={angle}"
    assert "-6302.929" in glrl(f"fit {incidence} {observations} {flags} --model m.toml --out f").out
    flags += f" --observations {observations} --origin link --destination link"
    assert glrl(f"flows {incidence} demand.csv {flags} --fit f --out f.csv").status == 0
    assert pd.read_csv("f.csv", index_col=0)["flow"][[10, 30]].min() >= 100 - 1e-6
