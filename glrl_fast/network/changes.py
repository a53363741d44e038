"""How a scenario differs from its base."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from glrl_fast.network.network import Network
from glrl_fast.support.arrays import Flags, Ints
from glrl_fast.support.columns import as_array


@dataclass(frozen=True)
class Changes:
    base: Network
    scenario: Network
    row_after: Ints  # of each of the base's links, or −1 if it is closed
    is_new: Flags  # for each of the scenario's links
    changed: dict[str, Flags]  # by column, for each of the base's links

    @staticmethod
    def between(base: Network, scenario: Network) -> "Changes":
        row_after = scenario._link_indices(base.link_ids)
        is_new = ~np.isin(np.arange(len(scenario.links)), row_after)
        changed = {}
        for name in base.links.columns.intersection(scenario.links.columns):
            old, new = as_array(base.links[name]), as_array(scenario.links[name])[row_after]
            known = pd.notna(old) & pd.notna(new)
            differs = pd.isna(old) != pd.isna(new)
            differs[known] = old[known] != new[known]
            if (differs := differs & (row_after >= 0)).any():
                changed[name] = differs
        return Changes(base, scenario, row_after, is_new, changed)

    @property
    def is_changed(self) -> Flags:
        return np.any([np.zeros(len(self.row_after), bool), *self.changed.values()], axis=0)

    def table(self) -> pd.DataFrame:
        """`source`, `target` and `status` of the base's links, and then of the new ones."""
        status = np.select([self.row_after < 0, self.is_changed], ["closed", "changed"], "same")
        old = self.base.links[["source", "target"]].assign(status=status)
        new = self.scenario.links.loc[self.is_new, ["source", "target"]].assign(status="new")
        return pd.concat([old, new]) if len(new) else old
