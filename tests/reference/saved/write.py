"""Save posteriors with the bvc that is on the path, beside the answers that it gives before saving.

Usage: PYTHONPATH=<a release> python write.py ARCHIVE.zip
"""

import json
import sys
import tempfile
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

import bvc


def table():
    rng = np.random.default_rng(1)
    rows = np.arange(72)
    data = pd.DataFrame({"a": rows // 9, "b": rows % 6, "c": rng.integers(6, size=72), "g": rows // 3 % 2})
    data = data.astype(str).radd(pd.Series({"a": "a", "b": "b", "c": "b", "g": "L"}))
    data["x"] = rng.uniform(1, 5, size=72)
    data["n"] = rng.integers(4, 9, size=72)
    data["v"] = rng.uniform(0.5, 1.5, size=72)
    data["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(rows % 9, unit="D")
    effects = rng.normal(size=8)[rows // 9] + rng.normal(size=6)[rows % 6]
    data["y"] = 10 + effects + data["x"] + rng.normal(size=72)
    data["z"] = effects + rng.normal(size=72)
    data["k"] = rng.binomial(data["n"], 1 / (1 + np.exp(-effects / 2)))
    return data


def intercept_cases():
    """By name: the formula, the arguments of Model and of sample, and a value for `at`."""
    return {
        "intercepts": ("y ~ x + (1|a) + (1|b)", {}, {}, None),
        "effects": ("y ~ (1|a)", {}, {"effects": True, "predictive": True}, None),
        "no_coefficients": ("z ~ 0 + (1|a)", {}, {}, None),
        "restricted": ("y ~ g + (1|a) + (1|a:g)", {"restricted": True}, {}, None),
    }


def structured_cases():
    names = [f"a{number}" for number in range(10)]
    parents = {"sire": [None] * 3 + ["a0"] * 4 + ["a3"] * 3, "dam": [None] * 3 + ["a1", "a2"] * 3 + ["a4"]}
    pedigree = bvc.Pedigree(pd.DataFrame({"id": names, **parents}))
    matrix = pd.DataFrame(0.7 * np.eye(10) + 0.3, names, names)
    return {
        "offset": ("y ~ offset(x) + (1|a)", {}, {}, None),
        "slopes": ("y ~ x + (x|a) + (1|b)", {}, {"effects": True}, {"x": 2}),
        "polynomial": ("y ~ x + (poly(x, 2)|a)", {}, {}, {"x": 2}),
        "arithmetic": ("y ~ (scale(log(x)) + I(-x^2 / 9) + center(v)||a)", {}, {}, {"x": 2, "v": 1}),
        "dates": ("y ~ (days(day)|a)", {}, {}, {"day": "2020-01-03"}),
        "factor_slopes": ("y ~ g + (0 + g|a)", {}, {}, {"g": "L1"}),
        "split_terms": ("y ~ (1|a) + (0 + x|a) + (1|a:g)", {}, {}, {"x": 2}),
        "traits": ("cbind(y, z) ~ (x|a)", {}, {}, {"x": 2}),
        "traits_alone": ("cbind(y, z) ~ x", {}, {}, None),
        "residual_groups": ("y ~ (1|a)", {"residual_by": "g", "weights": "n"}, {}, {"g": "L1", "n": 3}),
        "known_variances": ("y ~ (1|a) + (1|b)", {"known_variance": "v"}, {}, {"v": 0.5}),
        "pedigree": ("y ~ (x|a)", {"related": {"a": pedigree}}, {}, {"x": 2}),
        "matrix": ("y ~ (1|a) + (1|b)", {"related": {"a": matrix}}, {}, None),
        "overlay": ("y ~ (1|mm(b, c))", {}, {}, None),
        "logit": ("cbind(k, n - k) ~ x + (x|a)", {"family": "binomial"}, {}, {"x": 2}),
        "probit": ("cbind(k, n - k) ~ (1|a)", {"family": "binomial", "link": "probit"}, {}, None),
        "poisson": ("k ~ offset(log(n)) + (1|a) + (1|b)", {"family": "poisson"}, {}, None),
    }


def answers(post, at, has_family):
    tables = {"summary": post.summary(), "fixed_effects": post.fixed_effects()}
    if "|" in post.formula:
        tables["random_effects"] = post.random_effects()
    if at:
        tables["at"] = post.summary(at=at)
    if has_family:
        tables["response"] = post.summary(scale="response")
    return {
        "at": at,
        "settings": [post.formula, post.prior, post.sampler, post.seed],
        "warnings": [[type(caution).__name__, str(caution)] for caution in post.warnings],
        "printed": repr(post),
        "tables": {name: each.to_dict("split") for name, each in tables.items()},
    }


def main(target):
    cases = intercept_cases() | (structured_cases() if hasattr(bvc, "Pedigree") else {})
    with zipfile.ZipFile(target, "w", zipfile.ZIP_LZMA) as archive, tempfile.TemporaryDirectory() as folder:
        for name, (formula, declaring, sampling, at) in cases.items():
            post = bvc.Model(formula, table(), **declaring).sample(draws=12, chains=2, seed=1, **sampling)
            post.save(Path(folder, f"{name}.nc"))
            archive.write(Path(folder, f"{name}.nc"), f"{name}.nc")
            archive.writestr(f"{name}.json", json.dumps(answers(post, at, "family" in declaring)))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(sys.argv[1])
