"""The coverage benchmark takes a shortcut through private code, and must stay true to the real intervals."""

import importlib
from pathlib import Path

import numpy as np
import pytest

from bvc._classical.intervals.limits import Request
from bvc._classical.intervals.profile import profile
from bvc._design.simulation import resimulate


@pytest.mark.parametrize("kind", ["one-way", "nested", "crossed"])
def test_the_shortcut_gives_the_verdict_of_the_profile(kind, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).with_name("benchmarks"))
    study = importlib.import_module("coverage_study")
    base = next(
        layout for own, groups, layout in study.layouts() if own == kind and groups > 3
    )._model._design
    variances, rng, verdicts = study.true_variances(kind, 0.5), np.random.default_rng(1), []
    for _ in range(8):
        design = resimulate(base, variances, rng)
        for target in map(study.targets(kind, base).get, ("ICC", "variance")):
            request, truth = Request(design, target, 0.25, None), target.value(variances)  # half should miss
            real, quick = profile(request), study.profile_verdict(variances, request)
            verdicts.append(real.lower <= truth <= real.upper)
            assert (quick.lower <= truth <= quick.upper) == verdicts[-1]
    assert set(verdicts) == {True, False}
