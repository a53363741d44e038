import io

import numpy as np
import pandas as pd
import pytest

from glrl_fast import GlrlWarning, InputError, Network

pytestmark = pytest.mark.filterwarnings("error::glrl_fast.GlrlWarning")

# Three streets in a row: one both ways, one as drawn, and one against.
MIXED = {1: [1, 2], -1: [2, 1], 2: [2, 3], -3: [4, 3]}


def streets(ends, **columns):
    tail, head = ends.split(",")
    return pd.DataFrame({"id": [1, 2, 3], tail: [1, 2, 3], head: [2, 3, 4], **columns})


def ends_of(table, **keywords):
    return Network.from_links(table, **keywords).links[["source", "target"]].T.to_dict("list")


PRODUCERS = {
    "gotrackit": streets("from_node,to_node", dir=[0, 1, -1]),
    "TransCAD": streets("From ID,To ID", Dir=[0.0, 1.0, -1.0]),
    "AequilibraE": streets("a_node,b_node", direction=[0, 1, -1]),
    "pgRouting": streets("source,target", cost=[1, 0, -1], reverse_cost=[1, -1, 5]),
    "osm2po": streets("source,target", clazz=1, cost=[1, 1, 1e6], reverse_cost=[1, 1e6, 1]),
    "osm2pgrouting": streets("source,target", one_way=[2, 1, -1], tag_id=7),
}


@pytest.mark.parametrize("producer", PRODUCERS)
def test_producers_are_recognised(producer):
    assert ends_of(PRODUCERS[producer]) == MIXED
    assert ends_of(PRODUCERS[producer], directed=True) == {1: [1, 2], 2: [2, 3], 3: [3, 4]}


@pytest.mark.parametrize(
    "columns",
    [
        {"oneway": [None, "yes", "-1"]},
        {"oneway": ["reversible", "true", "reverse"]},
        {"oneway": [None, None, -1], "junction": [None, "roundabout", None]},
        {"oneway": ["no", None, -1], "highway": "motorway"},
        {"oneway": ["UNKNOWN", "YES", "REVERSED"]},
        {"oneway": ["B", "F", "T"]},
        {"ONEWAY": [None, "FT", "TF"]},
        {"DIR_TRAVEL": ["B", "F", "T"]},
        {"direction": [0, 1, -1]},
        {"dir": [0, 1, -1]},
    ],
    ids=str,
)
def test_a_column_that_may_give_directions_is_named_and_then_read(columns):
    table, name = streets("u,v", **columns), next(iter(columns))
    with pytest.warns(GlrlWarning, match=f"directed='{name}'"):
        assert list(ends_of(table)) == [1, 2, 3]
    assert ends_of(table, directed=name) == MIXED


def test_t_and_f_are_truth_values_except_in_geofabriks_files():
    table = streets("u,v", oneway=["f", "t", "t"])
    assert set(ends_of(table, directed="oneway")) == {1, -1, 2, 3}
    assert set(ends_of(table.assign(fclass="primary"), directed="oneway")) == {1, -2, -3}
    assert set(ends_of(streets("u,v", two_way=[1, 0, 0]), directed="two_way")) == {1, -1, 2, 3}


def test_labels_are_not_taken_for_directions():
    assert len(ends_of(streets("u,v", direction=["NB", "SB", "EB"]))) == 3
    both = {"id": [1, 2, 3], "from_node": [1, 2, 2], "to_node": [2, 1, 3]}
    for codes in [1, -1, 1], [0, 0, 1]:
        assert ends_of(pd.DataFrame({**both, "dir": codes})) == {1: [1, 2], 2: [2, 1], 3: [2, 3]}
    with pytest.warns(GlrlWarning, match="'direction' may mark links 2"):
        ends_of(streets("from_node_id,to_node_id", direction=[1, 2, 1]))
    with pytest.warns(GlrlWarning, match="'dir_flag' may mark links 3 as"):
        ends_of(streets("from_node_id,to_node_id", dir_flag=[1, -1, 0]))


def test_values_follow_the_direction_of_travel():
    table = PRODUCERS["pgRouting"].assign(cost_s=[10, 20, -1], reverse_cost_s=[11, -1, 31])
    assert Network.from_links(table).links["cost_s"].to_dict() == {1: 10, 2: 20, -1: 11, -3: 31}
    table = PRODUCERS["TransCAD"].assign(AB_Time=[10, 20, None], BA_Time=[11, None, 31])
    assert Network.from_links(table).links["Time"].to_dict() == {1: 10, 2: 20, -1: 11, -3: 31}


def test_links_closed_both_ways_are_reported():
    table = streets("source,target", cost=[1, -1, 1], reverse_cost=[-1, -1, -1])
    with pytest.warns(GlrlWarning, match="Links 2 are closed in both directions"):
        assert list(ends_of(table)) == [1, 3]


def test_a_blank_cost_or_a_spoilt_code_is_reported():
    table = streets("Source,Target", Cost=1, reverse_co=[1, None, -1])
    with pytest.warns(GlrlWarning, match="blank in data rows 2"):
        assert set(ends_of(table)) == {1, -1, 2, 3}
    with pytest.warns(GlrlWarning, match="'Dir' may mark links 1, 3"):
        ends_of(streets("From ID,To ID", Dir=["0", "1", "#REF!"]))


def test_rows_can_be_numbered_where_ids_repeat():
    table = streets("u,v").assign(id=77)
    with pytest.raises(InputError, match="link=False"):
        Network.from_links(table)
    assert Network.from_links(table, link=False).links["id"].to_dict() == {1: 77, 2: 77, 3: 77}


def test_postgis_geometry_in_hexadecimal():
    shapely = pytest.importorskip("shapely")
    lines = shapely.set_srid(shapely.linestrings([[[i, 0], [i + 1, 0]] for i in range(3)]), 4326)
    table = streets("source,target", the_geom=shapely.to_wkb(lines, hex=True, include_srid=True))
    assert Network.from_links(table).nodes["x"].tolist() == [0, 1, 2, 3]


def test_mode_letters_have_case_and_words_do_not():
    table = streets("a_node,b_node", modes=["cT", "ct", "c"])
    assert [list(ends_of(table, mode=mode)) for mode in "tTc"] == [[2], [1], [1, 2, 3]]
    table = streets("from,to", modes=["Car", "car,bike", "bike"])
    assert list(ends_of(table, mode="CAR")) == [1, 2]


def test_turn_restrictions_bind_the_modes_that_they_name():
    links = pd.DataFrame(
        {"id": [1, 2, 3, 4], "a_node": [1, 2, 2, 2], "b_node": [2, 3, 4, 5], "direction": 1}
    ).assign(modes=["cT", "cT", "c", "cT"])
    rows = "from_node,via_node,to_node,penalty,modes\n1,2,3,,T\n1,2,4,,c\n1,2,5,9,cT"

    def penalties(**keywords):
        network = Network.from_links(links, turns=pd.read_csv(io.StringIO(rows)), **keywords)
        return network.turns.set_index("to_link")["penalty"].to_dict()

    assert penalties(mode="c") == {2: 0, 4: 9}
    assert penalties(mode="T") == {4: 9}
    with pytest.warns(GlrlWarning, match="turns 1 to 2 bind only some of the modes"):
        assert penalties() == {2: 0, 4: 9}


@pytest.mark.parametrize("road", ["auto", "auto,walk"])
def test_movements_for_cars_leave_walkers_free(road):
    links = pd.DataFrame({"id": [1, 2, 3, 4], "from": [1, 2, 4, 2], "to": [2, 3, 2, 5]})
    links["allowed_uses"] = [road, road, "walk", "all"]
    movements = pd.DataFrame({"node_id": [2], "ib_link_id": 1, "ob_link_id": 2})
    if "walk" in road:
        movements["allowed_uses"] = "auto"
    walk, auto = (
        Network.from_links(links, turns=movements, mode=mode).turns.iloc[:, :2].to_numpy().tolist()
        for mode in ("walk", "auto")
    )
    assert [3, 4] in walk
    assert auto == [[1, 2]]


@pytest.mark.parametrize("seed", range(3))
def test_osmnx_geopackages_give_back_the_graph(tmp_path, seed):
    osmnx, networkx = pytest.importorskip("osmnx"), pytest.importorskip("networkx")
    from glrl_fast import read_network

    random = np.random.default_rng(seed)
    graph = networkx.MultiDiGraph(crs="epsg:4326")
    for node in random.permutation(8).tolist():
        graph.add_node(node, x=10 + random.random() / 100, y=50 + random.random() / 100)
    for way, (u, v) in enumerate(networkx.gnm_random_graph(8, 14, seed).edges):
        oneway, speed = bool(way % 2), ["30", "40"] if way == 3 else "50"
        for ends in [random.permutation([u, v]).tolist()] if oneway else [(u, v), (v, u)]:
            graph.add_edge(*ends, osmid=way, oneway=oneway, maxspeed=speed, width="6 ft")
    expected = {e: 35 if data["osmid"] == 3 else 50 for e, data in graph.edges.items()}
    for directed in False, True:
        osmnx.save_graph_geopackage(graph, tmp_path / f"{directed}.gpkg", directed=directed)
    nodes, edges = osmnx.graph_to_gdfs(graph)
    with pytest.warns(GlrlWarning, match="list of values|taken from 'from' and 'to'"):
        networks = [
            read_network(tmp_path / "False.gpkg"),
            read_network(tmp_path / "False.gpkg", source="u", target="v"),
            read_network(tmp_path / "True.gpkg"),
            Network.from_links(edges, nodes=nodes),
        ]
    for network in networks:
        assert network.links["maxspeed"].to_dict() == expected
        assert network.links["source"].tolist() == [u for u, _, _ in network.link_ids]
        assert network.links["width_m"].tolist() == pytest.approx([1.8288] * len(expected))
