"""The largest inputs that are accepted. Each is far above real use."""

from glrl_fast.errors import InputError

LIMITS = {
    "bytes in a file": 4_000_000_000,  # also after decompression
    "columns": 5_000,
    "cells left out": 20_000_000,  # by short rows, which cost a file nothing but do take memory
    "cells in a matrix": 400_000_000,
    "links": 50_000_000,
    "turns": 200_000_000,
    "links in all paths": 1_000_000_000,
}


def check_limit(what: str, count: float, subject: str, remedy: str) -> None:
    if count > LIMITS[what]:
        raise InputError(
            f"{subject} is too large: the limit is {LIMITS[what]:,} {what}, "
            f"and it has at least {count:,.0f}. {remedy}"
        )


def check_links(count: float) -> None:
    check_limit("links", count, "The network", "Cut it to the study area.")
