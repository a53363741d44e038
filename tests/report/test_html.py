import re
import sys
from dataclasses import replace
from html import escape

import pandas as pd
import pytest

import glrl_fast as gl
from tests.report.test_flows import RING, TRIPS
from tests.samples import district_fit, district_model, district_paths, fork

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
    assert "gave no warning" in html and "have gaps" not in html


def rows(html, label):
    """The cells of each row with this heading."""
    found = re.findall(f"<th scope=row>{label}</th>(.*?)</tr>", html)
    return [re.findall("<td[^>]*>(.*?)</td>", row) for row in found]


def test_the_bootstrap_stands_beside_the_estimates(fork_fit, page):
    fit = fork_fit()
    bootstrap = fit.bootstrap(5)
    html = page(fit, bootstrap=bootstrap)
    assert html.count("<h2>Estimates") == html.count(">estimate</th>") == 1
    cells = [float(cell.replace("−", "-")) for cell in rows(html, "slow")[0]]
    beside = bootstrap.table().loc["slow", ["mean", "std_error", "lower", "upper"]]
    assert cells[:2] + cells[6:] == pytest.approx([-1.0986, 0.3651, *beside], abs=1e-4)


@pytest.fixture(scope="module")
def ring_fit():
    network = gl.Network.from_links(RING)
    return gl.Model(network, {"x": "x"}).fit(gl.Paths.from_sequences(network, TRIPS))


def test_detours_are_counted(ring_fit, page):
    trips = {MARKUP: list("babac"), "round": list("acd"), "plain": list("ac")}
    html = page(ring_fit, paths=gl.Paths.from_sequences(ring_fit.model.network, trips))
    assert rows(html, "U-turns")[0] == ["3", "1", "33.3%", escape(MARKUP)]
    assert rows(html, "Spurs")[0][:2] == ["2", "1"]
    assert rows(html, "Loops")[0] == ["4", "2", "66.7%", f"{escape(MARKUP)}, round"]
    assert rows(html, "Round trips")[0] == ["1", "1", "33.3%", "round"]
    assert "judge it by the other rows" not in html


@pytest.mark.filterwarnings("ignore:1 of 1 gaps")
def test_gaps_are_owned_up_to(ring_fit, page):
    paths = gl.Paths.from_sequences(ring_fit.model.network, [list("ad"), list("ac")], gaps="keep")
    html = page(ring_fit, paths=paths)
    assert rows(html, "Gaps")[0][:2] == ["1", "1"]
    assert html.count("The paths have gaps (1)") == 2
    assert rows(html, "x")[-1][0] == "1.500"
    assert "by chance" not in html.lower()
    assert ">observed</th>" not in html and "Observed link passages" not in html


def test_the_most_influential_trips(fork_fit, page):
    html = page(fork_fit(n_slow=3, trips=pd.DataFrame(index=[f"t{i}" for i in range(33)])))
    # Its score is 30/33, and the variance of the estimate is 1/3 + 1/30.
    pull = 30 / 33 * (1 / 3 + 1 / 30) ** 0.5
    assert rows(html, "t0") == [["2", "0", "0", "1", "−2.40", "slow", f"+{pull:.2f}"]]
    assert html.index(">t2<") < html.index(">t3<")
    assert len(re.findall(r"scope=row>t\d", html)) == 10


def test_findings_and_starts(page):
    network, paths = fork(10, 30)
    model = gl.Model(network.assign(kind=list("abc")), {"b": "slow", "typo": "kind == 'B'"})
    with pytest.warns(gl.GlrlWarning, match="Did you mean 'b'"):
        html = page(model.fit(paths))
    assert html.index("Findings") < html.index("no link has kind") < html.index("<table")
    assert "collinear" not in html and "Starts" not in html
    assert "3 of 3 reached" in gl.Model(network, {"b": "slow"}).fit(paths, starts=3).summary()


@pytest.mark.filterwarnings("ignore::glrl_fast.GlrlWarning")
def test_every_group_of_coefficients_is_shown(page):
    paths = district_paths()
    seen = [[*links[:2], *links[4:-1], links[-1]] for links in paths.sequences() if len(links) > 5]
    paths = gl.Paths.from_sequences(paths.network, seen, gaps="keep")
    model = district_model(local_utility=None, unseen={"short": "log(length)"})
    fit = model.fit(paths)
    html = page(fit)
    assert rows(html, "short")[1] == ["log(length)", "estimated"]
    for text in (html, fit.summary(), fit.to_latex()):
        assert text.index("Global") < text.index("Unseen") < text.index("short")
    assert "Totals per trip" in html and "The paths have gaps" in html
    assert "skipped" in district_model(unseen="skip").fit(paths).summary()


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
