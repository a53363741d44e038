"""Where one evaluation spends its time, and how much arithmetic it does."""

from typing import Any
from unittest import mock

import numpy as np

from bench.timing import clock, engine_clock, take_turns
from glrl_fast.engine.likelihood import direct


def count_flops(likelihood: Any) -> float:
    """In the products of one value and gradient, without the padding of tiles or repeated work."""
    solver = likelihood._criterion.solver.scorers[0]
    panels, layout = solver.system.structure.panels, solver.layout
    p = panels.pivots.astype(float)
    rows, columns = panels.size.T - p
    flops = 2 * (p * (p * (p + rows + 3 * columns) + 3 * rows * columns)).sum()  # factor, reversal
    return float(flops + 2 * 3 * layout.itinerary.group_work.sum())  # each side has three


def stage_shares(likelihood: Any, theta: np.ndarray) -> dict[str, float]:
    """On one thread. A stage is timed alone by marking the other stages' queues as finished."""
    with mock.patch.object(direct, "_evaluate", wraps=direct._evaluate) as spy:
        likelihood.value_and_gradient(theta)
    arguments = spy.call_args.args
    tally, queues = arguments[0].tally, arguments[1]

    def only(queue: int) -> None:
        queues[:] = 10**9
        queues[queue] = 0
        tally.pending[:] = True
        direct._evaluate(*arguments)

    stages = [clock(lambda queue=queue: only(queue)) for queue in range(3)]
    times = take_turns([*stages, engine_clock(likelihood, theta)], rounds=5, budget=10)
    shares = np.median(times[:, :3] / times[:, 3:], axis=0).tolist()
    return dict(zip(("factor", "sweeps", "reversal"), shares, strict=True))
