"""A formula gives the model of R and patsy, and learns from imputations as from one table."""

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sksmi import PooledEstimator
from tests.formula.test_coder import TABLE, built, learn, make_table
from tests.helpers import LINEAR

FACTORS = st.sampled_from(["a", "g", "flag", "other", "I(b > 0)"])
TERMS = st.builds("{} {} {}".format, FACTORS, st.sampled_from(":*/+"), FACTORS)


def least_squares(formula):
    matrix = np.asarray(patsy.dmatrix(formula, TABLE))
    return matrix @ np.linalg.lstsq(matrix, TABLE["y"], rcond=None)[0]


def fitted(formula):
    return PooledEstimator(LINEAR, formula=f"y ~ {formula}").fit(TABLE).predict(TABLE)


@pytest.mark.filterwarnings("ignore:.*write I")
@given(st.sampled_from(["0", "1"]), st.lists(TERMS, min_size=1, max_size=2))
@example("0", ["flag + a"])
@example("1", ["flag / a"])
@example("1", ["flag:other"])
@example("1", ["I(b > 0):a"])
def test_booleans_span_what_they_do_in_patsy(intercept, terms):
    formula = " + ".join([intercept, *terms])
    assert_allclose(fitted(formula), least_squares(formula), atol=1e-8)


def test_a_boolean_keeps_its_name_where_one_column_does():
    assert learn("flag * a").names == ["flag", "a", "flag:a"]
    assert learn("flag / a").names == ["flag", "flag[False]:a", "flag[True]:a"]


@pytest.mark.parametrize(
    ("formula", "terms_in_r"),
    [
        ("a %in% g", "a:g"),
        ("h + a %in% g * b", "h + b + a:g + a:g:b"),
        ("b * a %in% g", "b + a:g + b:a:g"),
        ("(a + b) %in% (g + h)", "a:g:h + b:g:h"),
        (
            "I((a > 0) * (b > 0) * 2 - flag * other)",
            "I(2.0 * (a > 0) * (b > 0) - 1.0 * flag * other)",
        ),
        (
            "I((flag * other) | (a > 0)) + I(~(flag * other))",
            "I(flag & other | (a > 0)) + I(flag & other)",
        ),
        ("0 + np.exp(flag * other)", "0 + np.exp(1.0 * flag * other)"),
        ("0 + I(flag * other)", "0 + I(1.0 * flag * other)"),
        ("I(a + (flag | other))", "I(a + np.maximum(flag, other))"),
    ],
)
def test_operators(formula, terms_in_r):
    assert_allclose(fitted(formula), least_squares(terms_in_r), atol=1e-8)


def test_a_caret_cannot_have_two_meanings_in_one_expression():
    with pytest.raises(ValueError, match="both a power and an exclusive or"):
        learn("I(a^2 + (flag ^ other))")


@pytest.mark.parametrize("name", ["wt.loss", "lambda", "in", "a.b.c", ".x", "2nd", "None", "np.x"])
def test_a_name_that_works_bare_works_in_a_call(name):
    table = TABLE.assign(**{name: TABLE["code"]})
    columns = built(learn(f"{name} + np.log(a**2 + {name}) + C({name}) + b %in% g", table), table)
    expected = built(learn("code + np.log(a**2 + code) + C(code) + b %in% g"))
    assert_allclose(columns, expected)


@pytest.mark.parametrize("term", ["C(np.round(a, 9))", "a.astype(str)", "C(day.dt.date)"])
def test_an_expression_has_the_limit_on_levels_of_a_column(term):
    with pytest.raises(ValueError, match="levels of"):
        learn(term, make_table(n=400))


@pytest.mark.parametrize("decimals", [0, 9])
@pytest.mark.parametrize(
    "term",
    [
        "cr(x, df=5)",
        "cr(x / 7, 4, constraints='center')",
        "cc(x, df=4)",
        "bs(x, df=5)",
        "poly(x, 3)",
        "scale(x) + I(center(x)**2)",
    ],
)
def test_imputations_that_almost_equal_a_table_give_its_columns(term, decimals):
    rng = np.random.default_rng(0)
    m = 12
    table = make_table(n=2000).assign(x=lambda t: (50 + 10 * t["a"]).round(decimals))
    imputed = table["a"] + 0.5 * table["b"] > 0.6
    imputations = [
        table.assign(x=table["x"] + imputed * rng.uniform(-1e-4, 1e-4, 2000)) for _ in range(m)
    ]
    assert_allclose(
        built(learn(term, imputations), table), built(learn(term, table), table), atol=3e-3
    )


@pytest.mark.filterwarnings("ignore::sksmi.exceptions.CompleteDataWarning")
@pytest.mark.parametrize("term", ["I(!x)", "I(x %in% c(1, 2))"])
def test_an_expression_in_r_gets_advice_that_works(term):
    data = pd.DataFrame({"x": [0, 1, 2, 3, 0, 1], "y": [1.0, 2, 4, 3, 0, 5]})
    with pytest.raises(ValueError, match="write Python"):
        PooledEstimator(LINEAR, formula=f"y ~ {term}").fit(data)
    model = PooledEstimator(LINEAR, formula="y ~ I(x == 0) + np.isin(x, [1, 2])").fit(data)
    np.testing.assert_allclose(model.predict(data[:4]), [0.5, 11 / 3, 11 / 3, 3])


@pytest.mark.parametrize("operator", ["|", "&", "& ~"])
def test_zeros_and_ones_are_logical_operands(operator):
    table = TABLE.astype({"flag": int, "other": int})
    model = PooledEstimator(LINEAR, formula=f"y ~ I(flag {operator} other)").fit(table)
    assert_allclose(model.predict(table), least_squares(f"I(flag {operator} other)"))


@pytest.mark.parametrize("term", ["np.logical_or(flag, other, a > 0)", "log(np.exp(a), b)"])
def test_a_surplus_argument_is_not_taken_for_the_output(term):
    with pytest.raises(ValueError, match="arguments but takes"):
        fitted(term)


def test_exp10_is_a_power_of_ten():
    assert_allclose(fitted("exp10(a)"), least_squares("I(10 ** a)"))


def test_a_natural_spline_needs_an_inner_knot():
    with pytest.raises(ValueError, match="df must be 3 or more"):
        fitted("cr(a, df=2)")


def test_other_numbers_than_zero_and_one_are_no_logical_operands():
    rows = np.arange(30)
    table = pd.DataFrame({"count": rows % 3, "flag": rows % 2, "y": np.sin(rows)})
    with pytest.raises(ValueError, match="formula cannot be used"):
        PooledEstimator(LINEAR, formula="y ~ I(count | flag)").fit(table)
