import os

os.environ.setdefault("MPLBACKEND", "agg")

import pytest


@pytest.fixture(autouse=True)
def _no_skips(request):
    """A skipped test would hide a missing dependency, so it counts as a failure."""
    assert not any(request.node.get_closest_marker(name) for name in ("skip", "skipif", "xfail"))


@pytest.fixture(autouse=True, scope="session")
def _one_blas_thread():
    """The matrices here are small, and the workers of pytest-xdist already fill the cores."""
    import scipy.linalg  # noqa: F401  # its BLAS must be loaded to be limited
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        yield
