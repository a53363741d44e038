import shlex
from pathlib import Path
from types import SimpleNamespace

import pytest

from glrl_fast.cli import main


@pytest.fixture
def glrl(tmp_path, monkeypatch, capsys):
    """Run a command in a folder where 10 trips take a slow link and 30 a fast one."""
    monkeypatch.chdir(tmp_path)
    Path("link.csv").write_text("link_id,from,to,slow\n1,10,20,0\n2,20,30,1\n3,20,30,0\n")
    Path("node.csv").write_text("node_id,lon,lat\n10,25,60\n20,25.001,60\n30,25.002,60.001\n")
    rows = (f"{i},1 {2 if i < 10 else 3},{i // 2},2\n" for i in range(40))
    Path("trips.csv").write_text("trip_id,links,person,w\n" + "".join(rows))
    Path("demand.csv").write_text("origin,destination,flow\n10,30,100\n")
    Path("m.toml").write_text('[global_utility]\nslow = "slow"\n')

    def run(line):
        status = main(shlex.split(line))
        out, err = capsys.readouterr()
        assert "Traceback" not in err, err
        return SimpleNamespace(status=status, out=out, err=err)

    return run
