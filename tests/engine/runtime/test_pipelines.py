"""Our shorter way through Numba's compiler gives what Python gives."""

import numpy as np
import pytest
from numba.core import event

from glrl_fast.engine.runtime import pipelines

pytestmark = pytest.mark.skipif(not pipelines.FOR_KERNELS, reason="needs Numba's private parts")

KERNELS = """
from typing import NamedTuple
import numpy as np
from glrl_fast.engine.runtime.compiling import allocating_kernel, inlined, kernel, subroutine

class Record(NamedTuple):
    values: np.ndarray
    weights: np.ndarray
    limit: float

@subroutine
def twice(x):
    return 2 * x

@inlined
def four_times(x):
    return twice(twice(x))

@kernel
def first(x):
    return twice(x) + four_times(x)

@allocating_kernel
def second(x):
    return (np.full(3, twice(x)) * 2 + 1).sum()

@subroutine
def count_down(n, step):
    while n > 0:  # a loop at the very start, which sets an argument again
        n -= step
    return n

@kernel
def mixed(record, n):
    values, weights, limit = record
    total = kept = values[0]
    if n > 4:
        values, weights = weights, values
    for i in range(n):
        before, total = total, total + values[i] * record.weights[i]
        if total > limit:
            limit, kept = limit + kept, before
    return total, kept, limit, weights[0], count_down(n, 3)
"""


@pytest.fixture
def tiny(install):
    installation = install()
    installation.write(tiny_kernel=KERNELS)
    return installation.load()


def test_a_subroutine_is_translated_once_for_each_type_whoever_calls_it(tiny):
    with event.install_recorder("numba:run_pass") as passes:
        assert (tiny.first(1), tiny.second(1), tiny.first(0.5)) == (6, 15, 3.0)
    names = [step.data["name"] for _, step in passes.buffer if step.is_start]
    assert names.count("glrl_fast_lowering [twice]") == 2
    assert "native_lowering [second]" in names  # it counts references


def test_variables_that_are_set_again_keep_their_latest_values(tiny):
    random = np.random.default_rng(0)
    for n in range(10):
        record = tiny.Record(*random.integers(-3, 9, (2, 10)).astype(float), 5.0)
        assert tiny.mixed(record, n) == tiny.mixed.py_func(record, n)
