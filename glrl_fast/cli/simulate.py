"""`glrl simulate`."""

from argparse import Namespace

from glrl_fast.cli.console import Status, timed
from glrl_fast.cli.options import DEMAND_ENDS, keywords
from glrl_fast.cli.outputs import require_csv
from glrl_fast.cli.predicting import conclude, read_fit_and_demand


def run(args: Namespace) -> Status:
    require_csv("--out", args.out)
    fit, demand = read_fit_and_demand(args)
    with timed("Simulated"):
        choice = fit.choice(threads=args.threads)
        paths = choice.simulate(demand, args.seed, **keywords(args, DEMAND_ENDS))
    paths.write(args.out)
    return conclude(
        fit, f"Wrote {args.out}: {len(paths):,} trips, {len(paths.link_index):,} links in all."
    )
