import sys
from dataclasses import replace

import pytest

import glrl_fast as gl
from tests.samples import district_fit, district_paths, fork

MARKUP = "<script>alert('&')</script>"


@pytest.fixture
def page(tmp_path):
    def write(fit, **keywords):
        fit.report(tmp_path / "report.html", **keywords)
        return (tmp_path / "report.html").read_text(encoding="utf-8")

    return write


def test_contents(fork_fit, page):
    fit = fork_fit()
    html = page(fit, bootstrap=fit.bootstrap(5))
    for text in ("−1.0986", "0.3651", "5 replicates over paths", "<td>80.0</td>", "no map"):
        assert text in html
    assert "NOT CONVERGED" not in html + fit._repr_html_()


def test_failure_shows_and_names_stay_text(fork_fit, page):
    fit = fork_fit(MARKUP, n_slow=0)
    for html in (page(fit), fit._repr_html_()):
        assert html.index("NOT CONVERGED") < html.index("<table")
        assert "&lt;script&gt;" in html
        assert "<script" not in html


@pytest.mark.filterwarnings("ignore:Dropped")
def test_dropped_trips(fork_fit, page):
    fit = fork_fit()
    sequences = {"good": ["in", "fast"]} | {f"<{i}>": ["in", MARKUP] for i in range(60)}
    html = page(fit, paths=gl.Paths.from_sequences(fit.model.network, sequences, on_error="drop"))
    assert "left out: 60 (unknown link: 60). The first 50 follow." in html
    assert "&lt;49&gt;" in html and "&lt;50&gt;" not in html and "<script" not in html
    assert "not the ones that were fitted" in html


def test_a_saved_fit_has_no_flows(fork_fit, page, tmp_path):
    fit = fork_fit()
    fit.save(tmp_path / "fit.json")
    assert "holds no paths" in page(gl.load_fit(tmp_path / "fit.json", fit.model.network))


def test_numbers_remain_without_matplotlib(fork_fit, page, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.warns(gl.GlrlWarning, match="pictures are missing"):
        html = page(fork_fit())
    assert "[plot]" in html and "Largest differences" in html and "<img" not in html


@pytest.mark.parametrize(
    ("change", "message"), [({"len": 1.0}, "no value function"), ({"green": 3.0}, "keep circling")]
)
def test_failed_predictions_are_explained(page, change, message):
    params = district_fit().params.copy()
    params.update(change)
    with pytest.warns(gl.GlrlWarning, match=message):
        assert message in page(gl.Model._fitted(replace(district_fit()._estimates, params=params)))


def test_refusals_leave_no_file(fork_fit, tmp_path):
    with pytest.raises(gl.InputError, match="another network"):
        fork_fit().report(tmp_path / "r.html", district_paths())
    with pytest.raises(gl.InputError, match="another fit"):
        fork_fit().report(tmp_path / "r.html", fork(1, 1)[1], fork_fit(n_slow=20).bootstrap(2))
    with pytest.raises(gl.InputError, match="Cannot write"):
        fork_fit().report(tmp_path / "missing" / "r.html")
    assert not list(tmp_path.iterdir())
