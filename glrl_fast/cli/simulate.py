"""`glrl simulate`."""

from argparse import Namespace

from glrl_fast.cli.console import Status, timed
from glrl_fast.cli.options import DEMAND_ENDS, keywords
from glrl_fast.cli.outputs import require_csv
from glrl_fast.cli.predicting import conclude, read_choice_and_demand


def run(args: Namespace) -> Status:
    require_csv("--out", args.out)
    choice, demand, converged = read_choice_and_demand(args)
    with timed("Simulated"):
        paths = choice.simulate(demand, args.seed, **keywords(args, DEMAND_ENDS))
    paths.write(args.out)
    return conclude(
        converged,
        f"Wrote {args.out}: {len(paths):,} trips, {len(paths._link_index):,} links in all.",
    )
