import numpy as np
import pandas as pd
import pytest

import glrl_fast as gl
from tests.samples import fork


@pytest.mark.parametrize("several", [[1, 2], {1, 2}, np.array([1, 2]), pd.Series([1, 2]), {1: 2}])
def test_several_ids_in_place_of_one(several):
    choice = gl.Model(fork(1, 1)[0], {"b": "slow"}).at({"b": -1})
    demand = pd.DataFrame({"origin": 0, "destination": pd.Series([several]), "flow": 1})
    for call in (choice.values, choice.probabilities):
        with pytest.raises(gl.InputError, match=r"one node id at a time|An id must be a number"):
            call(several)
    with pytest.raises(gl.InputError, match=r"one node id at a time|An id must be a number"):
        choice.flows(demand)
