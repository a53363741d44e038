import warnings

import numpy as np
import pandas as pd
import pytest

from glrl_fast import GlrlWarning, InputError, Model, Network, Paths

STREETS = [(1, 2), (2, 3), (3, 4), (4, 5), (2, 4), (3, 6), (6, 7), (5, 8), (8, 2)]


def streets(**settings):
    links = pd.DataFrame(STREETS, range(1, 10), ["from", "to"]).assign(length=1.0)
    return Network.from_links(links, directed=False, **settings)


def by_nodes(*trips, network=None, **settings):
    lists = [[int(node) for node in trip] for trip in trips]
    return Paths.from_sequences(network or streets(), lists, node=True, **settings)


def test_inspect_counts_each_kind():
    paths = by_nodes("12345", "123676345", "1232345", "234582", "1234234", "1245", gaps="keep")
    assert paths.inspect().to_dict("list") == {
        "links": [4, 8, 6, 5, 6, 3],
        "uturns": [0, 1, 2, 0, 0, 0],
        "revisits": [0, 2, 2, 1, 3, 0],
        "round_trip": [False, False, False, True, False, False],
        "gaps": [0] * 6,
        "spurs": [0, 2, 1, 0, 0, 0],
    }


def test_clean_says_what_changed_and_keeps_the_rest():
    trips = pd.DataFrame({"w": [1, 2, 3, 4, 5]}, list("abcde"))
    paths = by_nodes("123676345", "234582", "1232345", "1234234", "121", trips=trips, weights="w")
    with pytest.warns(GlrlWarning, match=r"round trips: 2 of 5 trips \(b, e\).*6 links on spurs"):
        clean = paths.clean()
    assert clean.sequences() == by_nodes("12345", "12345", "1234234").sequences()
    assert clean.weights.tolist() == clean.trips["w"].tolist() == [1, 3, 4]
    assert clean.dropped.iloc[0].tolist() == ["b", "round trip", "it starts and ends at node 2"]
    assert len(paths) == 5 and not len(paths.dropped)
    with pytest.warns(GlrlWarning, match="3 links on loops"):
        plain = clean.clean(loops=True)
    assert plain.sequences()[2] == [1, 2, 3] and len(plain.dropped) == 2
    with pytest.warns(GlrlWarning, match=r"nothing but spurs: 1 of 5 trips \(e\)"):
        assert paths.clean(round_trips=False).trips.index.tolist() == list("abcd")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert plain.clean(loops=True).sequences() == plain.sequences()
    with pytest.raises(InputError, match="leaves no paths"):
        by_nodes("121").clean()


def test_a_spur_that_gets_round_a_ban_stays():
    network = streets(turns={"from_link": [2], "to_link": [3], "banned": [1]})
    paths = by_nodes("1236345", network=network)
    with pytest.warns(GlrlWarning, match="Kept the spurs that get round a banned turn"):
        assert paths.clean().sequences() == paths.sequences()


@pytest.mark.filterwarnings("ignore::glrl_fast.GlrlWarning")
def test_the_estimate_after_cleaning_is_that_of_clean_trips():
    network = streets()
    model = Model(network, {"len": "length", "uturn": "uturn"}, fixed={"uturn": -20})
    sound = by_nodes(*["12345"] * 3, *["1245"] * 7, network=network)
    dirty = by_nodes("1236345", "1232345", "12345", *["1245"] * 7, "234582", network=network)
    wanted = model.fit(sound).params["len"]
    assert model.fit(dirty.clean()).params["len"] == pytest.approx(wanted)


def without_spurs(nodes):
    for i in range(len(nodes) - 2):
        if nodes[i] == nodes[i + 2]:
            return without_spurs(nodes[:i] + nodes[i + 2 :])
    return nodes


def without_loops(nodes):
    last = len(nodes) - nodes[::-1].index(nodes[0]) if nodes else 0
    return nodes and [nodes[0], *without_loops(nodes[last:])]


def random_walks(seed):
    rng, pairs, walks = np.random.default_rng(seed), STREETS + [p[::-1] for p in STREETS], []
    for _ in range(200):
        walk = [int(rng.integers(1, 9))]
        for _ in range(rng.integers(1, 14)):
            walk.append(int(rng.choice([b for a, b in pairs if a == walk[-1]])))
        walks.append(walk)
    return walks


@pytest.mark.filterwarnings("ignore::glrl_fast.GlrlWarning")
def test_random_walks_against_the_definitions():
    walks = random_walks(0)
    paths, one_way = by_nodes(*walks), [w for w in walks if w[0] != w[-1]]
    table = paths.inspect()
    assert table["revisits"].tolist() == [len(w) - len(set(w)) for w in walks]
    assert table["spurs"].tolist() == [(len(w) - len(without_spurs(w))) // 2 for w in walks]
    for settings, rule in (({}, without_spurs), ({"spurs": False, "loops": True}, without_loops)):
        clean, wanted = paths.clean(**settings), by_nodes(*map(rule, one_way))
        assert clean.sequences() == wanted.sequences()
        assert clean._turn_index.tolist() == wanted._turn_index.tolist()


@pytest.mark.filterwarnings("ignore::glrl_fast.GlrlWarning")
@pytest.mark.parametrize("loops", [False, True])
def test_cleaning_keeps_ends_and_valid_steps_with_gaps_and_bans(loops):
    bans = {"from_link": [2, 1, 6], "to_link": [3, 5, -6], "banned": [1, 1, 1]}
    network, rng = streets(turns=bans), np.random.default_rng(1)
    full = by_nodes(*random_walks(1), network=network, on_error="drop").sequences()
    seen = [[link for link in trip[:-1] if rng.random() < 0.8] + trip[-1:] for trip in full]
    paths = Paths.from_sequences(network, seen, gaps="keep")
    clean = paths.clean(loops=loops)
    again = Paths.from_sequences(network, clean.sequences(), gaps="keep")
    assert clean._n_gaps and len(clean._link_index) < 0.8 * len(paths._link_index)
    assert again._turn_index.tolist() == clean._turn_index.tolist()
    assert clean.demand().equals(paths.select(~paths.inspect()["round_trip"]).demand())


def test_observed_flows_and_demand():
    trips = pd.DataFrame({"age": [20, 30, 20]})
    paths = by_nodes("1232345", "1245", "245", trips=trips, weights=[1, 2, 4])
    passed = {}
    for trip, weight in zip(paths.sequences(), paths.weights, strict=True):
        for link in trip:
            passed[link] = passed.get(link, 0) + weight
    flows = paths.flows()
    assert flows[flows > 0].to_dict() == passed and flows.index.equals(paths.network.link_ids)
    assert paths.demand().to_numpy().tolist() == [[1, 5, 3], [2, 5, 4]]
    by_age = paths.demand("link", "link", by="age")
    assert by_age.to_numpy().tolist() == [[1, 4, 1, 20], [1, 4, 2, 30], [5, 4, 4, 20]]
    choice = Model(paths.network, {"len": "length"}).at({"len": -3})
    assert choice.flows(paths.demand())[1] == pytest.approx(3, rel=0.02)
