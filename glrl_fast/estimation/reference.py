"""Link size's reference coefficients, when they are to be plain recursive logit's estimates."""

from glrl_fast.errors import ConvergenceError, InputError
from glrl_fast.estimation import ladder
from glrl_fast.estimation.objective import Prepared
from glrl_fast.estimation.solving import solve
from glrl_fast.estimation.starting import default_start, natural_box
from glrl_fast.specification.model import Specification
from glrl_fast.trips.paths import Paths

_REMEDY = "Fit that model to see why, or give link_size a coefficient for each term."


def prepared(model: Specification, paths: Paths, threads: int | None, solver: str) -> Prepared:
    """The likelihood, with link_size="fitted" replaced by the coefficients that it stands for."""
    if model.link_size == "fitted":
        model = model.variant(link_size=_plain_estimates(model, paths, threads))
    return Prepared(model, paths, threads, solver)


def _plain_estimates(model: Specification, paths: Paths, threads: int | None) -> dict[str, float]:
    plain = ladder.plain(model, mu=1.0, mu_g=1.0, max_links=None)
    if plain is None:
        raise InputError(
            'link_size="fitted" needs a global term that does not use link_size. '
            "Add one, such as {'len': 'length'}."
        )
    values = dict(plain.fixed)
    if plain.names:
        with Prepared(plain, paths, threads).objective() as objective:
            box = natural_box(plain)
            solution = solve(objective, default_start(objective, box), box, max_iterations=500)
        if not solution.is_sound:
            flags = solution.diagnosis.diverging.tolist() if solution.diagnosis else []
            running = [repr(name) for name, flag in zip(plain.names, flags, strict=False) if flag]
            raise ConvergenceError(
                'link_size="fitted" needs the estimates of plain recursive logit, but '
                f"{solution.failure or ', '.join(running) + ' ran off to infinity'}. {_REMEDY}"
            )
        values |= zip(plain.names, solution.end.theta.tolist(), strict=True)
    return {name: values[name] for name in plain.terms}
