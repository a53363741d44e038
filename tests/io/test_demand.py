import pytest

from glrl_fast import InputError, read_demand


def test_table(save):
    demand = read_demand(save("Purpose;O;D;Trips\nwork;007;2;1,5\n"))
    assert demand.to_dict("records") == [
        {"origin": "007", "destination": 2, "flow": 1.5, "Purpose": "work"}
    ]
    demand = read_demand(save("p,q,am\n1,2,3\n"), origin="q", destination="p", flow="am")
    assert demand.to_numpy().tolist() == [[2, 1, 3]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("o,d,am\n1,2,3\n", "flow="),
        ("o,d,flow\n1,2,-3\n", "negative from 1 to 2"),
        ("o,d,flow\n1,2,many\n", "data row 1 has 'many'"),
        ("o,d,flow\n", "no rows"),
    ],
)
def test_bad_tables(save, text, message):
    with pytest.raises(InputError, match=message):
        read_demand(save(text))


@pytest.mark.parametrize(
    ("name", "total"),
    [
        ("sioux_falls/od.csv", 360600),
        ("tntp/SiouxFalls_trips.tntp", 360600),
        ("tntp/Anaheim_trips.tntp", 104694.4),
        ("tntp/Braess_trips.tntp", 6),
        ("tntp/friedrichshain-center_trips.tntp", 11205.1),
    ],
)
def test_published_demand(data, name, total):
    assert read_demand(data / name)["flow"].sum() == pytest.approx(total)
