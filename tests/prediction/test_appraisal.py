"""Benefits against closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glrl_fast as gl
from glrl_fast.prediction.appraisal import benefit

LINKS = pd.DataFrame(
    [("in", 0, 1, 1, 0), ("road", 1, 2, 2, 0), ("path", 1, 2, 3, 1), ("spur", 2, 3, 1, 0)],
    columns=["link_id", "source", "target", "length", "green"],
)
DEMAND = pd.DataFrame({"origin": [0, 1, 2], "destination": [2, 2, 3], "flow": [10, 5, 7]})


def network(*closed, **columns):
    return gl.Network.from_links(LINKS[~LINKS["link_id"].isin(closed)].assign(**columns))


def choice(*closed, length=-0.5, **columns):
    model = gl.Model(network(*closed, **columns), {"length": "length"}, {"green": "green"})
    return model.at({"length": length, "green": 0.8})


def test_a_new_link_is_worth_its_logsum():
    gain = np.log1p(np.exp(-0.5 + 0.8))
    result = benefit(choice("path"), choice(), DEMAND)
    assert_allclose(result.table["benefit"], [10 * gain, 5 * gain, 0], atol=1e-12)
    assert (result.total, result.travellers) == pytest.approx((15 * gain, 22))
    assert result.stranded.empty and np.isnan([result.lower, result.upper, result.std_error]).all()
    metres = benefit(choice("path"), choice(), DEMAND, units="length", scale=10)
    assert metres.per_traveller == pytest.approx(15 * gain / 0.5 * 10 / 22)
    assert "'length' × 10: 256.3" in repr(metres)


def test_greener_streets_count_although_the_logsum_misses_them():
    before, after = choice(), choice(green=[0, 1, 2, 0])
    assert before.skims(DEMAND)["logsum"].equals(after.skims(DEMAND)["logsum"])
    assert benefit(before, after, DEMAND).total == pytest.approx(15 * 0.8)


def test_closing_a_link_equals_making_it_prohibitive():
    closed = choice("road")
    dear = gl.Model(network(length=[1, 900, 3, 1]), {"length": "length"}, {"green": "green"})
    totals = [benefit(choice(), x, DEMAND).total for x in (closed, dear.at(closed.params))]
    assert totals[0] < 0 and totals[0] == pytest.approx(totals[1], rel=1e-12)


def test_stranded_pairs_are_never_counted():
    demand = pd.concat([DEMAND, pd.DataFrame({"origin": [2], "destination": [0], "flow": [1]})])
    before, after = choice("path", "spur"), choice("in")
    with pytest.raises(gl.InputError, match=r"Before the change: .*no path for 2 → 0"):
        benefit(choice(), choice(), demand)
    with pytest.raises(gl.InputError, match=r"Before the change: .*no node 3"):
        benefit(before, after, DEMAND)
    with pytest.warns(gl.GlrlWarning, match="leaves out a flow of 18 .*0 → 2, 2 → 3, 2 → 0"):
        result = benefit(before, after, demand, unreachable="drop")
    assert result.stranded["stranded"].tolist() == ["after", "before", "both"]
    assert result.total == pytest.approx(5 * np.log1p(np.exp(0.3))) and result.travellers == 5
    assert "Not counted: a flow of 18" in repr(result)
    with pytest.raises(gl.InputError, match="no node 77"):
        benefit(before, after, DEMAND.assign(origin=77), unreachable="drop")


def test_stranding_some_does_not_change_the_tastes_of_others():
    terms = {"length": "length * income / mean(income)"}
    sides = [gl.Model(network(*closed), terms).at({"length": -1}) for closed in ([], ["spur"])]
    with pytest.warns(gl.GlrlWarning, match="leaves out a flow of 7"):
        result = benefit(*sides, DEMAND.assign(income=[1, 2, 9]), unreachable="drop")
    assert result.total == pytest.approx(0, abs=1e-12)


def test_replicates_without_a_value_function_are_counted():
    paths = gl.Paths.from_sequences(network(), [["in", "road"]] * 12 + [["in", "path"]] * 6)
    fit = gl.Model(paths.network, {"length": "length"}).fit(paths)
    loop = pd.concat([LINKS, LINKS[:1].assign(link_id="back", source=2, target=1)])
    sides, draws = (fit.choice(), fit.choice(gl.Network.from_links(loop))), fit.bootstrap(40, 1)
    beta = draws.params["length"]
    diverges = np.exp(3 * beta) + np.exp(4 * beta) >= 1
    with pytest.warns(gl.GlrlWarning) as caught:
        result = benefit(*sides, DEMAND, bootstrap=draws)
    assert f"At {diverges.sum()} of 40 replicates there is no value" in str(caught[0].message)
    assert result.replicates.isna().equals(diverges)


def test_the_interval_comes_from_the_replicates():
    paths = gl.Paths.from_sequences(network(), [["in", "road"]] * 70 + [["in", "path"]] * 30)
    fit = gl.Model(paths.network, {"length": "length"}).fit(paths)
    draws = fit.bootstrap(39, seed=1)
    sides = fit.choice(network("path")), fit.choice()
    result = benefit(*sides, DEMAND, units="length", bootstrap=draws, level=0.9)
    beta = draws.params["length"]
    expected = 15 * np.log1p(np.exp(beta)) / -beta
    assert_allclose(result.replicates, expected)
    assert_allclose([result.lower, result.upper], np.sort(expected)[[1, -2]])
    assert result.lower < result.total < result.upper and "90% interval" in repr(result)
    with pytest.raises(gl.InputError, match="other parameters"):
        benefit(fit.model.at({"length": -1}), sides[1], DEMAND, bootstrap=draws)


def test_bad_arguments():
    for sides, keywords, message in [
        ((choice(), network()), {}, "after"),
        ((choice(), choice()), {"units": "lenght"}, "Did you mean 'length'"),
        ((choice(), choice(length=-1)), {"units": "length"}, "-0.5 before and -1 after"),
        ((choice(length=0),) * 2, {"units": "length"}, "not zero"),
        ((choice(), choice()), {"bootstrap": 100}, "Fit.bootstrap"),
        ((choice(), choice()), {"level": 95}, "level"),
    ]:
        with pytest.raises(gl.InputError, match=message):
            benefit(*sides, DEMAND, **keywords)
