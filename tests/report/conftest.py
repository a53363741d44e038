import warnings

import pytest

import glrl_fast as gl
from tests.samples import fork


@pytest.fixture
def fork_fit():
    """Fit one binary choice under any name. With no slow trips, the estimate diverges."""

    def fit(name="slow", n_slow=10, **keywords):
        network, paths = fork(n_slow, 30, **keywords)
        with warnings.catch_warnings(action="ignore", category=gl.GlrlWarning):
            return gl.Model(network, {name: "slow"}).fit(paths)

    return fit
