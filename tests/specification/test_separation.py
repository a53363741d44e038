"""`separated` and `for_trip` against `on_moves`, which evaluates each move of each trip."""

import numpy as np
import pandas as pd
import pytest

from glrl_fast import InputError, Network
from glrl_fast.engine.runtime import memory
from glrl_fast.specification.attributes import Attribute

RANDOM = np.random.default_rng(0)
NETWORK = Network.from_links(
    pd.DataFrame(
        {
            "link_id": range(12),
            "source": [0, 1, 1, 2, 2, 3, 3, 0, 0, 2, 1, 3],
            "target": [1, 0, 2, 1, 3, 2, 0, 3, 2, 0, 3, 1],
            "length": RANDOM.uniform(1, 3, 12),
            "time": RANDOM.uniform(1, 3, 12),
            "width": [np.nan, 1, 2] * 4,
            "highway": ["path", "primary", None, "path"] * 3,
        }
    )
)
TRIPS = pd.DataFrame(
    {
        "age": RANDOM.uniform(18, 80, 8),
        "is_female": [True, False] * 4,
        "tolerance": [1.5, 2, 2.5, 2] * 2,
        "period": ["am", "pm", "pm", None] * 2,
        "likes": ["path", "primary"] * 4,
        "income": [1, np.nan, 2, 2] * 2,
    },
    index=list("abcdefgh"),
)
TOPOLOGY = NETWORK._topology
LINK = np.append(TOPOLOGY.turn_to, np.arange(12))
TURN = np.append(np.arange(TOPOLOGY.n_turns), np.full(12, -1))


def attribute(text):
    return Attribute("term", text, NETWORK, {}, True)


def check(text):
    """The number of parts, once all three ways agree."""
    plain = attribute(text)
    expected = [plain.on_moves(LINK, TURN, TRIPS, np.full(len(LINK), row)) for row in range(8)]
    separate = attribute(text)
    parts = separate.separated(TRIPS)
    total = sum(np.outer(by_trip, np.append(turns, first)) for turns, first, by_trip in parts)
    np.testing.assert_allclose(total, expected, rtol=1e-9, atol=1e-9, err_msg=text)
    assert separate.normalisers == plain.normalisers
    for row in (1, 6):
        bound = attribute(text).for_trip(TRIPS, row)
        np.testing.assert_allclose(bound.on_moves(LINK, TURN), expected[row], 1e-13, err_msg=text)
    return len(parts)


@pytest.mark.parametrize(
    ("text", "n_parts"),
    [
        ("length", 1),
        ("uturn * previous(length)", 1),
        ("age", 1),
        ("length * is_female", 1),
        ("length * log(age) / mean(age)", 1),
        ("length / max(age)", 1),
        ("-(length * age) / (time * tolerance)", 1),
        ("length * age + length * is_female - length", 1),
        ("length * age + time * age", 1),
        ("length * age - length * age", 1),
        ("length * (period == 'am') + time * (period == 'pm')", 2),
        ("(length + age) * (time + tolerance)", 4),
        ("length > tolerance", 3),
        ("age * (length > tolerance)", 3),
        ("(length > 2) & (age > 40)", 1),
        ("length > age", 1),
        ("highway == likes", 2),
        ("previous(highway) != likes", 2),
        ("time / (length + tolerance)", 3),
        ("clip(length, 0, tolerance) * is_female", 2),
        ("fill(width * (income + 0), mean(income))", 3),
    ],
)
def test_parts_are_few_and_add_up(text, n_parts):
    assert check(text) == n_parts


def random_expression(random, depth):
    if depth == 0:
        leaves = "length time uturn previous(time) age is_female tolerance 2 mean(age) max(time)"
        return random.choice([*leaves.split(), "(highway == likes)", "(period in ('am', ''))"])
    a, b = (random_expression(random, random.integers(depth // 2, depth)) for _ in "ab")
    forms = ["{} + {}", "{} - {}", "{} * {}", "{} * -{}", "{} / {}", "{} / (1 + abs({}))"]
    forms += ["{} > {} + 0.123", "clip({}, -1, 2) * {}", "fill(width * {}, {})"]
    return f"({random.choice(forms).format(a, b)})"


def test_random_expressions():
    random, refused = np.random.default_rng(1), 0
    for text in (random_expression(random, 3) for _ in range(100)):
        try:
            for row in range(8):
                attribute(text).on_moves(LINK, TURN, TRIPS, np.full(len(LINK), row))
        except InputError:
            refused += 1
            with pytest.raises(InputError, match="not a finite number"):
                attribute(text).separated(TRIPS)
        else:
            check(text)
    assert 5 < refused < 50


def test_a_trip_has_link_and_turn_attributes():
    by_link = attribute("length * age / mean(age)").for_trip(TRIPS, 2)
    share = TRIPS["age"]["c"] / TRIPS["age"].mean()
    assert (by_link.level, by_link.trip_columns) == ("link", [])
    np.testing.assert_allclose(by_link.on_links(), NETWORK.links["length"] * share)
    by_turn = attribute("uturn * tolerance")
    assert by_turn.uturn_multiple is None
    assert [by_turn.for_trip(TRIPS, row).uturn_multiple for row in (0, 1)] == [1.5, 2]


def test_first_links_are_evaluated_only_on_request():
    term = attribute("log(previous(time)) * age")
    [(on_turns, on_first_links, by_trip)] = term.separated(TRIPS, first_links=False)
    np.testing.assert_allclose(on_turns * by_trip[3], term.for_trip(TRIPS, 3).on_turns())
    assert on_first_links.tolist() == [0] * 12
    with pytest.raises(InputError, match="as a first link"):
        term.separated(TRIPS)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("length / is_female", "length / is_female is not a finite number on .* of trip 'b'"),
        ("length * log(is_female)", r"log\(is_female\) is not a finite number on trip 'b'"),
        ("length > income + 1", "'income' is missing or infinite on trip 'b'"),
        ("length > age / mean(income)", "'income' is missing or infinite on trip 'b'"),
        ("length * agee", "Did you mean 'age'"),
    ],
)
def test_errors_name_the_trip(text, words):
    with pytest.raises(InputError, match=words):
        attribute(text).separated(TRIPS)
    with pytest.raises(InputError, match=words):
        attribute(text).for_trip(TRIPS, 1)


def test_too_many_distinct_values_are_refused_beforehand(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 1e9)
    trips = pd.DataFrame({"tolerance": np.linspace(1, 3, 20_000)})
    with pytest.raises(InputError, match=r"length > tolerance has 20,000 .* a few classes"):
        attribute("2 * (length > tolerance)").separated(trips)
    assert len(attribute("length * tolerance").separated(trips)) == 1
