"""A small run of the study of maxima."""

import pytest

from bench import maxima

CASES = list(maxima.cases())


def test_the_study_covers_every_kind_of_model_at_every_site():
    assert len(set(CASES)) == len(CASES) >= 200
    for site in maxima.COUNTS:
        own = [case for case in CASES if case.site == site]
        for word in ("local", "mu_g", "gamma", "prism"):
            assert any(word in case.family for case in own)
        assert len({(case.constant, case.uturn) for case in own}) == 6


@pytest.mark.parametrize(
    ("site", "families"),
    [
        ("cycling", ["plain", "local+mu_g", "local-uturn", "prism"]),
        ("district", ["local", "local-uturn+mu_g", "gamma"]),
        ("walking", ["local"]),
        ("borlange", ["mu_g"]),
    ],
)
def test_default_fits_are_the_best_and_correct_ones_are_quiet(site, families, request):
    if site in ("cycling", "walking"):
        pytest.importorskip("pyrosm")
    data = request.getfixturevalue("data") if site == "borlange" else None
    cases = [
        maxima.Case(site, family, constant=is_correct, uturn="free", is_correct=is_correct)
        for family in families
        for is_correct in (True, False)
    ]
    counts = maxima.summary([maxima.run(case, data, starts=2) for case in cases]).loc["all"]
    assert counts["best"] == len(cases)
    assert counts["correct, warns"] == 0
