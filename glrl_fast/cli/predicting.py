"""What `glrl flows` and `glrl simulate` share."""

from argparse import Namespace

import pandas as pd

from glrl_fast.cli import console, inputs
from glrl_fast.cli.console import Status, timed
from glrl_fast.cli.mixups import expecting
from glrl_fast.cli.outputs import check_outputs
from glrl_fast.errors import InputError
from glrl_fast.io.text import as_path
from glrl_fast.model import load_fit
from glrl_fast.prediction.choice import Choice


def read_choice_and_demand(args: Namespace) -> tuple[Choice, pd.DataFrame, bool]:
    """The last is False if the coefficients come from a fit that did not converge."""
    check_outputs(args, "out")
    with timed("Read the files"):
        network = inputs.network(args)
        if args.fit is not None:
            with expecting("a saved fit", args.fit):
                fit = load_fit(as_path(args.fit), network)
            return fit.choice(threads=args.threads), inputs.demand(args), fit.converged
        model = inputs.model(network, inputs.specification(args, args.model), args.model)
        if model.names:
            raise InputError(
                f"{args.model} gives no value for {', '.join(map(repr, model.names))}. Put every "
                "coefficient under [fixed], or give --fit a result of `glrl fit --out`."
            )
        return model.at({}, args.threads), inputs.demand(args), True


def conclude(converged: bool, summary: str) -> Status:
    console.result(summary)
    if converged:
        return Status.DONE
    console.result("NOT CONVERGED: the fit's values are not estimates, so this is no prediction.")
    return Status.NOT_CONVERGED
