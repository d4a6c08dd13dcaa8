"""Tables as labs keep them, and the variances that each must give."""

import io

import pandas as pd
import pytest
from references import FOLDER, table

import bvc

FILES = FOLDER / "files"
GAUGE, BATCHES = "y ~ (1|Part) + (1|Operator)", "y ~ (1|batch)"
MACHINES = "score ~ machine + (1|worker)"
# Rows and the residual variance: AIAG's manual, and Davies & Goldsmith.
RIGHT = {GAUGE: (90, 0.03997), BATCHES: (30, 2451.25)}
BY_PART = {"wide": [str(part) for part in range(1, 11)], "wide_names": ("Part", "y")}
BY_OPERATOR = {"wide": list("ABC"), "wide_names": ("Operator", "y")}
BY_BATCH = {"wide": list("ABCDEF"), "wide_names": ("batch", "y")}


def dyestuff():
    return table("dyestuff").rename(columns={"yield": "y"})


def gauge():
    return pd.read_csv(FILES / "gauge_aiag.csv")


def machines():
    return pd.read_csv(FILES / "machines.csv.gz")


def stream(content):
    if isinstance(content, pd.DataFrame):
        content = content.to_csv(index=False)
    return io.BytesIO(content.encode() if isinstance(content, str) else content)


def said(result):
    return " ".join(map(str, result.warnings))


def assert_right(formula, source, **read):
    """Declare the model on a file, and hold it to the published figures."""
    model, (rows, residual) = bvc.Model(formula, source, read=read), RIGHT[formula]
    assert (model.n_rows, model.fit().components["residual"]) == (rows, pytest.approx(residual, rel=2e-4))
    return model


def assert_same_fit(model, formula, frame):
    found, expected = model.fit(), bvc.Model(formula, frame).fit()
    pd.testing.assert_series_equal(found.components, expected.components, rtol=1e-7)
    pd.testing.assert_frame_equal(found.fixed_effects(), expected.fixed_effects(), rtol=1e-7)
