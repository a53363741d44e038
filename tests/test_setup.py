"""The script behind the README's two commands, with the programs that it starts replaced."""

import runpy
import sys

import pytest

from tests.processes import ROOT


@pytest.fixture
def script(tmp_path, monkeypatch):
    """(main, the modules run with their arguments, the exit status to give for each module)"""
    main, calls, statuses = runpy.run_path(str(ROOT / "setup_helpers/run.py"))["main"], [], {}

    def run(python, module, *arguments, quiet=False):
        calls.append((module, *arguments))
        if module == "venv":
            (tmp_path / "python").touch()
        return statuses.get(module, 0)

    monkeypatch.setitem(main.__globals__, "run", run)
    monkeypatch.setitem(main.__globals__, "PYTHON", tmp_path / "python")
    return main, calls, statuses


def test_the_environment_is_made_once_and_arguments_and_status_pass_through(script):
    main, calls, statuses = script
    statuses["pytest"] = 5
    assert (main("demo", "--write", "a b"), main("test", "-k", "x or y")) == (0, 5)
    assert [call[0] for call in calls] == ["venv", "pip", "glrl_fast", "pip", "pip", "pytest"]
    assert (calls[1][-1], calls[4][-1]) == (".[plot]", ".[test]")
    assert (calls[2][1:], calls[5][1:]) == (("demo", "--write", "a b"), ("-k", "x or y"))


@pytest.mark.parametrize(("failing", "advice"), [("venv", "python3-venv"), ("pip", "failed")])
def test_a_failed_step_ends_the_run(script, failing, advice):
    main, calls, statuses = script
    statuses[failing] = 1
    with pytest.raises(SystemExit, match=advice):
        main("demo")
    assert calls[-1][0] == failing


def test_a_wrong_command_or_an_old_python_changes_nothing(script, monkeypatch):
    main, calls, _ = script
    assert main() == main("tset") == main("install") == 2
    monkeypatch.setitem(main.__globals__, "OLDEST_PYTHON", (sys.version_info.major + 1,))
    with pytest.raises(SystemExit, match="or later"):
        main("demo")
    assert not calls
