"""Codes of any digits and trials in the place of failures are refused, with a remedy that works."""

import ast
import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from sheets import assert_same_fit, stream

import bvc

SLEEP = bvc.datasets.load("sleepstudy").astype({"subject": int})
LINE = "reaction ~ days + (1|subject)"
KINDS = {
    "file": stream,
    "pandas": lambda data: data,
    "dask": lambda data: dd.from_pandas(data, npartitions=3),
}
EACH_KIND = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
ROWS = [3, 50, 77]


def coded(column, code, rows=ROWS, data=SLEEP):
    return data.assign(**{column: data[column].mask(data.index.isin(rows), code)})


def remedies(declare):
    """Each value of read= that a refusal shows."""
    with pytest.raises(bvc.DataError) as refusal:
        declare()
    return [ast.literal_eval(text) for text in re.findall(r"read=(\{.*?\}) \(--", str(refusal.value))]


def assert_settled(kind, data, rows=ROWS):
    leave_out, keep = remedies(lambda: bvc.Model(LINE, kind(data)))
    assert_same_fit(bvc.Model(LINE, kind(data), read=leave_out), LINE, SLEEP.drop(rows))
    assert bvc.Model(LINE, kind(data), read=keep).n_rows == 180


@EACH_KIND
@pytest.mark.parametrize("code", [-1000, -999.25, -32768, 1e30, 1234.5, 9.969209968386869e36])
def test_a_repeated_value_far_out(kind, code):
    assert_settled(kind, coded("reaction", code))


def test_a_code_in_another_spelling():
    text = coded("reaction", 1e30).to_csv(index=False).replace("1e+30", "1.0E30")
    assert_settled(stream, text)


@pytest.mark.parametrize(
    "data",
    [
        coded("reaction", 2000, [5, 6], coded("reaction", -1000)),
        coded("reaction", -1001, [5, 6], coded("reaction", -1000)),
        coded("reaction", 5432.1, [5], coded("reaction", -1000)),
        coded("reaction", -1000, range(10)),
        coded("reaction", -1000, range(0, 180, 10)),
        coded("reaction", -1000, data=SLEEP.assign(reaction=np.exp(SLEEP["reaction"] / 50))),
        coded("days", -1000),
    ],
)
def test_codes_that_something_may_hide(data):
    with pytest.raises(bvc.DataError, match="far outside"):
        bvc.Model(LINE, data)


def test_a_code_in_a_long_dask_frame():
    rows = np.arange(9000)
    data = pd.DataFrame({"g": rows // 90, "y": np.random.default_rng(0).normal(50, 2, 9000)})
    with pytest.raises(bvc.DataError, match="has 1234 in 2 row"):
        bvc.Model("y ~ (1|g)", dd.from_pandas(coded("y", 1234, [4001, 4003], data), npartitions=2))


def test_a_distant_part_on_a_coarse_gauge_is_no_code():
    data = pd.DataFrame(
        {"part": np.arange(18) // 3, "y": [1, 1, 2, 3, 3, 3, 4, 5, 5, 2, 2, 3, 6, 6, 5, 30, 30, 30]}
    )
    assert bvc.Model("y ~ (1|part)", data).n_rows == 18
    assert bvc.Model("y ~ (1|part)", coded("y", 31, [17], data)).n_rows == 18


@EACH_KIND
@pytest.mark.parametrize("code", [9999, 999, 0, -1])
def test_a_code_for_an_unknown_subject(kind, code):
    rows = range(0, 180, 7)
    assert_settled(kind, coded("subject", code, rows), rows)


@pytest.mark.parametrize(
    "data",
    [
        coded("subject", 9999).sample(frac=1, random_state=0),
        coded("subject", 9999, range(0, 180, 7)).sort_values("subject"),
        coded("subject", 5000),
        coded("subject", 0, data=SLEEP.assign(subject=SLEEP.index // 10 + 1)),
    ],
)
def test_unknown_subjects_in_any_order_and_in_the_studies(data):
    for declare in (
        lambda: bvc.Model(LINE, data),
        lambda: bvc.precision("reaction ~ subject", data, posterior=False),
        lambda: bvc.icc(data, "subject", "days", "reaction", posterior=False),
        lambda: bvc.gauge(
            data, part="subject", operator=None, measurement="reaction", by=False, posterior=False
        ),
    ):
        with pytest.raises(bvc.DataError, match="code for unknown"):
            declare()


@pytest.mark.parametrize("label", [9999, 0, -1])
def test_a_real_subject_may_have_such_a_number(label):
    data = coded("subject", label, range(40, 50))
    for arranged in (data, data.sort_values("days"), data.drop([1, 2, 41, 90])):
        assert bvc.Model(LINE, arranged).n_rows == len(arranged)


@EACH_KIND
@pytest.mark.parametrize("term", ["C(days)", "factor(days)", "poly(days, 2)"])
def test_zeros_that_fill_a_level_of_a_fixed_term(kind, term):
    formula = f"reaction ~ {term} + (1|subject)"
    if "poly" not in term or kind is not KINDS["dask"]:
        assert bvc.Model(formula, kind(coded("reaction", 0, range(0, 180, 10)))).n_rows == 180
        with pytest.raises(bvc.DataError, match="has 0 in 10 row"):  # a subject is no fixed term
            bvc.Model(formula, kind(coded("reaction", 0, range(10))))


@EACH_KIND
@pytest.mark.parametrize(("day", "planned"), [(9, 99), (0, -9)])
def test_a_planned_visit(kind, day, planned):
    data = SLEEP.replace({"days": {day: planned}})
    assert bvc.Model(LINE, kind(data)).n_rows == 180
    assert bvc.Model(LINE, kind(data.drop([0, 9, 19, 33]))).n_rows == 176
    with pytest.raises(bvc.DataError, match="far outside"):
        bvc.Model(LINE, kind(coded("days", planned)))


def test_a_lagged_covariate_has_no_schedule():
    data = SLEEP.assign(before=SLEEP.groupby("subject")["reaction"].shift(fill_value=-9))
    with pytest.raises(bvc.DataError, match="'before' has -9"):
        bvc.Model("reaction ~ before + (1|subject)", data)


def test_each_caller_is_shown_its_own_form():
    data = coded("reaction", -999)
    with pytest.raises(bvc.DataError, match=re.escape('use missing={"reaction": "-999"} (--missing-in')):
        bvc.read_table(data, numbers=["reaction"])
    for study in (
        lambda **more: bvc.precision("reaction ~ subject", data, posterior=False, **more),
        lambda **more: bvc.icc(data, "subject", "days", "reaction", posterior=False, **more),
        lambda **more: bvc.gauge(
            data, part="subject", operator=None, measurement="reaction", by=False, posterior=False, **more
        ),
    ):
        assert study(read=remedies(study)[0]).table is not None
    spelled = SLEEP.assign(shift=["am", "pm"] * 89 + ["AM", "pm"])
    merge, _ = remedies(lambda: bvc.Model("reaction ~ (1|shift)", spelled))
    assert len(bvc.Model("reaction ~ (1|shift)", spelled, read=merge).cells()) == 2


def germination(seed, sizes, rate):
    rng = np.random.default_rng(seed)
    trays, sown = np.arange(60) // 4, sizes(rng)
    odds = rate / (1 - rate) * np.exp(rng.normal(0, 0.4, 15))[trays]
    germ = rng.binomial(sown, odds / (1 + odds))
    return pd.DataFrame({"tray": trays, "germ": germ, "sown": sown, "rest": sown - germ})


@pytest.mark.parametrize(
    ("name", "sizes", "rate"),
    [
        *(
            (name, lambda rng: rng.integers(20, 60, 60), 0.05)
            for name in ("sown", "cattle", "n_seeds", "pm.tot")
        ),
        ("v", lambda rng: rng.choice([20, 25, 50, 100], 60), 0.05),
        ("v", lambda rng: rng.choice([24, 48, 96], 60), 0.15),
        ("v", lambda rng: rng.integers(20, 60, 15).repeat(4), 0.15),
        ("v", lambda rng: rng.integers(44, 55, 60), 0.3),
    ],
)
def test_trials_at_a_low_rate(name, sizes, rate):
    for seed in range(3):
        data = germination(seed, sizes, rate).rename(columns={"sown": name})
        with pytest.raises(bvc.DataError, match="looks like the number of trials"):
            bvc.Model(f"cbind(germ, {name}) ~ (1|tray)", data, family="binomial")
        assert bvc.Model("cbind(germ, rest) ~ (1|tray)", data, family="binomial").n_rows == 60


@pytest.mark.parametrize("names", [("sick", "healthy_cattle"), ("flowers", "fruits"), ("sown", "unsown")])
def test_names_of_failures_that_resemble_those_of_trials(names):
    data = germination(0, lambda rng: rng.integers(20, 60, 60), 0.1)[["germ", "rest"]].set_axis(names, axis=1)
    assert bvc.Model(f"cbind({', '.join(names)}) ~ 1", data, family="binomial").n_rows == 60


def test_a_column_that_counts_holds_no_ranges():
    dates = pd.date_range("1849-01-01", "1849-12-31")
    days = pd.DataFrame({"number": dates.month, "month": dates.month_name(), "day": dates.day})
    data = pd.concat([days.assign(cause=cause) for cause in ("cholera", "other")])
    data = data.sort_values("number", kind="stable")[["month", "cause", "day"]]
    assert bvc.Model("day ~ (1|month)", stream(data)).n_rows == 730
