"""`glrl flows`."""

from argparse import Namespace
from pathlib import Path
from tempfile import TemporaryDirectory

from glrl_fast.cli.console import Status, timed
from glrl_fast.cli.options import DEMAND_ENDS, keywords
from glrl_fast.cli.outputs import require_csv
from glrl_fast.cli.predicting import conclude, read_choice_and_demand
from glrl_fast.io.writing import write_geojson
from glrl_fast.support.csv_writing import write_table


def run(args: Namespace) -> Status:
    as_geojson = args.out.lower().endswith((".geojson", ".json"))
    if not as_geojson:
        require_csv("--out", args.out, " or .geojson")
    choice, demand, converged = read_choice_and_demand(args)
    network = choice._predictor.model.network
    table = network.links[["source", "target"]]
    if as_geojson:
        with TemporaryDirectory() as folder:  # unusable coordinates must not cost the prediction
            write_geojson(network, table[:0], Path(folder, "trial.geojson"))
    with timed("Predicted"):
        flows = choice.flows(demand, **keywords(args, DEMAND_ENDS))
    table = table.assign(flow=flows).rename_axis("link_id")
    if as_geojson:
        write_geojson(network, table, args.out)
    else:
        write_table(table, args.out)
    return conclude(
        converged,
        f"Wrote {args.out}: flows on {len(flows):,} links for {demand['flow'].sum():,.10g} trips. "
        f"The largest is {flows.max():,.6g}, on link {flows.idxmax()}.",
    )
