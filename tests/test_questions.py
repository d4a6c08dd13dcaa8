"""Reading a question, and answering it from weighted draws."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bvc
from bvc._quantities.questions import answers_from, check_questions, read_questions

MODEL = bvc.Model("reaction ~ days + (days|subject)", bvc.datasets.load("sleepstudy"))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("days < 2 * 5", lambda v: v["days"] < 10),
        ("10 >= days", lambda v: v["days"] < 10),
        ("days ≥ 9", lambda v: v["days"] > 9),
        ("11 > days > 9", lambda v: abs(v["days"] - 10) < 1),
        ("subject > 20 * days|subject", lambda v: v["subject"] > 20 * v["days|subject"]),
        (
            "correlation(Intercept,days|subject) < -0.1",
            lambda v: v["correlation(Intercept,days|subject)"] < -0.1,
        ),
        ("sqrt(`total`)", lambda v: np.sqrt(v["total"])),
    ],
)
def test_text_asks_what_python_would(text, expected):
    post, question = MODEL.sample(seed=1), read_questions(text)[text]
    check_questions(MODEL._design, {text: question})
    assert np.array_equal(question.outcomes(post.draws(question.function)), post.draws(expected))


@pytest.mark.parametrize(
    ("question", "cause"),
    [
        ("sqrt(lab) < 2", "'q'.*Unknown component 'lab'"),
        (lambda v: v["lab"] < 2, "'q'.*Unknown component 'lab'"),
        ("1 < 2", "names nothing"),
        ("days == 2", "exact value"),
        ("days < 2 & total > 1", "on its own"),
        ("days < 2 and total > 1", "on its own"),
        ("5 < days < 2", "A range"),
        ("2 < days > 5", "A range"),
        ("sqrt(total) / mean < 8%", "% sign"),
        ("days <", "found the end"),
        (8, "text or a function"),
    ],
)
def test_a_bad_question_is_refused_with_its_cause(question, cause):
    with pytest.raises(bvc.BvcError, match=cause):
        check_questions(MODEL._design, read_questions({"q": question}))


def test_weights_that_tilt_a_normal_law_shift_its_answers():
    draws = np.random.default_rng(1).permutation(stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000))
    weights = np.exp(0.5 * draws)[None]
    assert_allclose(
        answers_from(draws, weights, 0.9)[0, 1:], stats.norm(0.5).ppf([0.5, 0.05, 0.95]), atol=2e-3
    )
    assert answers_from(draws < 1, weights, 0.9)[0, 0] == pytest.approx(stats.norm.cdf(0.5), abs=1e-3)
