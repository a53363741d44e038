"""A flag that stands for a reader's keyword."""

from typing import Any, NamedTuple


class Option(NamedTuple):
    """A flag that takes a value, or else a switch that sets its keyword to `const`."""

    flag: str
    keyword: str
    metavar: str
    help: str
    const: Any = None


def end(role: str, text: str) -> Option:
    return Option(f"--{role}", role, "link|node", text)
