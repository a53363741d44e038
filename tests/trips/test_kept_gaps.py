import pandas as pd
import pytest

from glrl_fast import GlrlWarning, InputError, Network, Paths, read_paths
from glrl_fast.engine.topology import GAP


def line(directed):
    links = pd.DataFrame({"from": range(1, 8), "to": range(2, 9)}, range(1, 8))
    return Network.from_links(links, directed=directed)


def test_gaps_survive_selecting_and_writing(tmp_path):
    network, trips = line(True), {"a": [1, 2], "b": [1, 3, 4, 7]}
    with pytest.raises(InputError, match='pass gaps="keep"'):
        Paths.from_sequences(network, trips)
    paths = Paths.from_sequences(network, trips, gaps="keep").select([1, 0])
    assert paths._turn_index.tolist() == [-1, GAP, 2, GAP, -1, 0]
    assert paths.inspect()["gaps"].to_dict() == {"b": 2, "a": 0}
    assert "2 gaps" in repr(paths)
    paths.write(tmp_path / "trips.csv")
    again = read_paths(tmp_path / "trips.csv", network, gaps="keep")
    assert again._turn_index.tolist() == paths._turn_index.tolist()
    with pytest.warns(GlrlWarning, match="unseen in 2 gaps"):
        assert paths.flows().tolist() == [2, 1, 1, 1, 0, 0, 1]
    with pytest.raises(InputError, match="gaps must be"):
        Paths.from_sequences(network, trips, gaps="fill")


def test_a_gap_that_no_path_bridges_is_a_fault():
    with pytest.warns(GlrlWarning, match="a gap that no path bridges: trip 1"):
        paths = Paths.from_sequences(
            line(True), [[1, 4], [5, 2], [1, 99, 4]], gaps="keep", on_error="drop"
        )
    assert paths.dropped["reason"].tolist() == ["impassable gap", "unknown link"]


def test_gaps_between_nodes():
    with pytest.warns(GlrlWarning, match="Skipped 1 nodes .* such as 4. 0 of them"):
        paths = Paths.from_sequences(line(True), [[1, 2, 4, 6, 7, 8]], node=True, gaps="keep")
    assert paths.sequences() == [[1, 6, 7]] and paths._n_gaps == 1


def test_each_piece_finds_its_direction():
    paths = Paths.from_sequences(line(False), [[7, 6, 3, 2]], gaps="keep")
    assert paths.sequences() == [[-7, -6, -3, -2]]
    with pytest.warns(GlrlWarning, match="1 two-way links join no other link"):
        Paths.from_sequences(line(False), [[7, 6, 3]], gaps="keep")


def test_wrong_directions_do_not_pass_for_gaps_in_silence():
    with pytest.warns(GlrlWarning, match="2 of 2 gaps lie between links that share a node"):
        Paths.from_sequences(line(False), [[1, -2, 3]], gaps="keep")
