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


@pytest.fixture(params=["usual", "no pooling", "sparse", "all head", "all tail", "half tail"])
def each_optimisation(request, monkeypatch):
    """The solver's optimisations, on and off. The small layouts of the tests would not reach them all."""
    from scipy import sparse

    from bvc._likelihood import assembly
    from bvc._solver import analysis, ordering

    if request.param in ("no pooling", "half tail"):
        monkeypatch.setattr(assembly, "POOL_LEAVES", False)
    if request.param in ("sparse", "half tail"):
        monkeypatch.setattr(ordering, "_ORDERED_BY_DEGREE_UP_TO", 0)
        monkeypatch.setattr(
            assembly,
            "side_by_side",
            lambda blocks, **_: sparse.hstack(list(map(sparse.csr_array, blocks)), "csr"),
        )
    share = {"all head": 1.0, "all tail": 0.0, "half tail": 0.5}.get(request.param)
    if share is not None:
        monkeypatch.setattr(analysis, "cheapest_head", lambda counts, _: (int(share * len(counts)), 100.0))
