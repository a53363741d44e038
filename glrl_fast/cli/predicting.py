"""What `glrl flows` and `glrl simulate` share."""

from argparse import Namespace

import pandas as pd

from glrl_fast.cli import console, inputs
from glrl_fast.cli.console import Status, timed
from glrl_fast.cli.outputs import check_outputs
from glrl_fast.estimation.fit import Fit
from glrl_fast.estimation.storage import load_fit
from glrl_fast.io.text import as_path


def read_fit_and_demand(args: Namespace) -> tuple[Fit, pd.DataFrame]:
    check_outputs(args, "out")
    with timed("Read the files"):
        return load_fit(as_path(args.fit), inputs.network(args)), inputs.demand(args)


def conclude(fit: Fit, summary: str) -> Status:
    console.result(summary)
    if fit.converged:
        return Status.DONE
    console.result("NOT CONVERGED: the fit's values are not estimates, so this is no prediction.")
    return Status.NOT_CONVERGED
