"""The models that a model contains, from plain recursive logit up."""

from typing import Any

from glrl_fast.specification.model import UNSEEN_CONSTANTS, Specification

_ORDER = ("plain", "by trip", "local", "link_size", "nesting", "unseen", "mu_g", "gamma")


def neutral(model: Specification, name: str) -> float:
    """The value at which a parameter takes no part."""
    return {"mu_g": model.mu, "gamma": 1.0}.get(name, 0.0)


def rung_of(model: Specification, name: str) -> str:
    group = model.group_of(name)
    if group == "global":
        if name in model.size_terms:
            return "link_size"
        return "by trip" if model.attributes[model.terms.index(name)].level == "trip" else "plain"
    if group == "unseen" and name in UNSEEN_CONSTANTS:  # at no value is the model a simpler one
        return "plain"
    return name if group == "scale" else group


def rungs(model: Specification) -> list[list[str]]:
    """For each simpler model, the parameters that it leaves neutral; the simplest first."""
    heights = {name: _ORDER.index(rung_of(model, name)) for name in model.names}
    return [
        [name for name, height in heights.items() if height > top]
        for top in sorted(set(heights.values()))[:-1]
    ]


def savings(model: Specification, held: list[str]) -> dict[str, Any]:
    """Keywords that give a faster solver for the same likelihood, while `held` stay neutral."""
    changes: dict[str, Any] = {"gamma": 1.0} if "gamma" in held else {}
    if model.nesting and set(model.nesting) <= set(held):
        changes["nesting"] = None
    dropped = [name for name in held if rung_of(model, name) in ("by trip", "link_size")]
    kept = {name: text for name, text in model.global_utility.items() if name not in dropped}
    if dropped and kept and set(model.size_terms) <= set(dropped):
        changes |= {"global_utility": kept, "link_size": None}
    return changes


def plain(model: Specification, **changes: Any) -> Specification | None:
    """The model of the global terms alone, without link size. None if that leaves no term."""
    terms = {
        name: text for name, text in model.global_utility.items() if name not in model.size_terms
    }
    keywords: dict[str, Any] = {
        "global_utility": terms,
        "local_utility": {},
        "fixed": {name: value for name, value in model.fixed.items() if name in terms},
        "gamma": 1.0,
        "link_size": None,
        "nesting": None,
        "unseen": None if model.unseen is None else "skip",
    }
    return model.variant(**keywords | changes) if terms else None


def has_one_maximum(model: Specification) -> bool:
    """Whether the log-likelihood is concave, as that of a logit over whole paths is."""
    return model.problem.follows_global and not model.features & {"nesting", "unseen"}
