"""A formula means what it says, or draws a warning. Any other warning fails these tests."""

import time
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from sksmi import PooledEstimator, StackedMITest, StepwiseSMISelector
from sksmi._formula.formula import warn_of_outcome_terms
from sksmi._formula.reader import read_formula
from sksmi._layouts.imputations import read_data
from sksmi.devices import LikelihoodRatio, Score, Wald
from sksmi.exceptions import SMIWarning
from tests.formula.test_coder import TABLE, built, learn
from tests.helpers import LINEAR, LOGISTIC, all_pairs

A, B, FLAG, OTHER = (TABLE[name].astype(float) for name in ("a", "b", "flag", "other"))


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(a^2 + b)", A**2 + B),
        ("I((a + b)^2)", (A + B) ** 2),
        ("I(2^a)", 2**A),
        ("I(abs(a)^b)", A.abs() ** B),
        ("I(flag ^ other)", FLAG != OTHER),
        ("I((a > 0) ^ (0 < b))", (A > 0) != (B > 0)),
        ("I(flag + other + (a > 0))", FLAG + OTHER + (A > 0)),
        ("I(-flag - other)", -FLAG - OTHER),
        ("np.add(flag, other)", FLAG + OTHER),
        ("np.where(a > 0, 'b)', 'a ~ `')", A > 0),
    ],
)
def test_the_value_of_an_expression(term, expected):
    table = built(learn(term))
    np.testing.assert_allclose(table.T, [expected])
    assert table.columns[0].startswith(term)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("I(a > 0 & flag)", "brackets round each comparison"),
        *((f"y ~ a + {x}", r"write I\(a\*\*2\)") for x in ("a**2", "a^2", "a*a", "a:a", "b*a*a")),
        ("y ~ np.exp(a)**3", r"write I\(np.exp\(a\)\*\*3\)"),
        ("y ~ a-group", "'group', after a minus sign, is not a column.*backticks"),
        ("y ~ . - tied - cod", "Did you mean 'code'"),
        ("y ~ a - b", r"write I\(a - b\)"),
        ("y ~ a:np.exp(y)", "from the outcome"),
        ("np.exp(y) ~ y", "from the outcome"),
        ("Surv(y, flag) ~ a:flag", "from the outcome"),
        ("I(a - b) ~ a + b", "from the outcome"),
        ("a + I(tied > 0)", r"builds 'I\(tied > 0\)' from the outcome \('tied'\)"),
    ],
)
def test_formulas_that_warn(formula, message):
    with pytest.warns(SMIWarning, match=message):
        warn_of_outcome_terms(read_formula(formula, read_data(TABLE)), ["tied"])


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ (a + b)**2 + (a + g)^3",
        "y ~ (a + b) * (a + b) - a:b - 1",
        "y ~ a * (a + b) + a * g + g:a",
        "y ~ a * . - y - day",
        "I(a - b) ~ b",
        "I(a - b) ~ I((a + b) / 2)",
    ],
)
def test_sound_formulas_draw_no_warning(formula):
    read = read_formula(formula, read_data(TABLE))
    warn_of_outcome_terms(read, read.outcome_columns)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("C(g, levels=['w', 'u', 'V'])", "levels= lacks 'v'"),
        ("C(g, levels=3)", "must be a list"),
        ("C(g, Treatment('x'))", "do not suit its levels"),
        ("a**0.5", r"write I\(x\*\*0.5\)"),
        ("I(np.exp(a)^np.exp(b))", r"write \*\*"),
        ("a + 2020", "backticks"),
        ("I(day - day)", "neither numbers nor labels"),
        *(
            (f"b + code + {term}", "depends on the other rows")
            for term in (
                "I(a > a.median())",
                "C(a >= a.quantile(0.1))",
                "a.clip(upper=a.quantile(0.99))",
                "g.map(g.value_counts())",
                "cr(a.rank(), df=3)",
                "lag(a)",
                "np.mean(a)",
            )
        ),
    ],
)
def test_refusals(formula, message):
    with pytest.raises(ValueError, match=message):
        learn(formula)


@pytest.mark.parametrize(
    "formula",
    [
        ".**6",
        ".**999999999",
        "(.**4):(.**4)",
        "bs(x0, df=101):bs(x1, df=101)",
        "C(x0 + 1):C(x1 + 1):C(x2 + 1)",
        "poly(x0, 10**9)",
        ":".join(f"C(x{j} > 0)" for j in range(16)),
    ],
)
def test_sizes_are_refused_at_once(formula):
    start = time.process_time()
    with pytest.raises(ValueError, match="the limit is"):
        learn(formula, np.random.default_rng(0).normal(size=(50, 16)))
    assert time.process_time() - start < 3


def test_a_long_sum_reads_back():
    X = np.random.default_rng(0).normal(size=(3, 3000))
    assert len(learn(learn(".", X).formula.text(), X).names) == 3000


def test_new_rows_mean_the_same_in_any_dtype_and_batch():
    table = TABLE.assign(digit=(TABLE["code"] % 2).astype(str))
    coder = learn("I(k >= 'mid') + I(digit == '1') + I(~flag) + C(code) + {day.dt.month}", table)
    other = table.astype({"k": str, "digit": int, "flag": int, "code": str, "day": str})
    pd.testing.assert_frame_equal(built(coder, other), built(coder, table))
    pd.testing.assert_frame_equal(built(coder, other.iloc[[5]]), built(coder, table).iloc[[5]])


def test_an_expression_sees_new_labels():
    coder = learn("g.str.len() + I(g == 'new')")
    assert built(coder, pd.DataFrame({"g": ["new", "u"]})).to_numpy().tolist() == [[3, 1], [1, 0]]
    with pytest.warns(SMIWarning, match="fit did not see"):
        built(learn("C(code // 2)"), pd.DataFrame({"code": [9]}))


def test_a_polynomial_does_not_depend_on_m():
    imputations = [TABLE.assign(a=A + 1e-9 * i * (TABLE.index == 0)) for i in range(20)]
    one, many = (built(learn("poly(a, 2)", data)) for data in (TABLE, imputations))
    np.testing.assert_allclose(many, one, atol=1e-7)


def test_terms_that_look_alike_stay_apart():
    table = TABLE.assign(g=TABLE["g"].replace({"u": "ab", "v": "a b"}), **{"a:b": TABLE["y"]})
    coder = learn("`a:b` + a:b + I(g == 'ab') + I(g == 'a b') + I((a+b)^2) + I(a+b^2)", table)
    assert coder.names[:3] == ["`a:b`", "I(g == 'ab')", "I(g == 'a b')"]
    assert np.linalg.matrix_rank(built(coder, table)) == 6
    assert learn(coder.formula.text(), table).labels == coder.labels


@pytest.mark.filterwarnings("ignore::sksmi.exceptions.EmptySelectionWarning")
@pytest.mark.parametrize(
    ("device", "method", "left"),
    all_pairs([LikelihoodRatio, Wald, Score], ["smi", "adaptive"], ["y", "flag"]),
)
@pytest.mark.parametrize(("start", "terms"), [("0", ["h", "g"]), ("1", ["b:h", "b:g"])])
def test_a_search_tests_each_model_as_its_own_formula(device, method, left, start, terms):
    model = LOGISTIC if left == "flag" else LINEAR
    imputations = [TABLE.assign(b=B + i * (B > 1)) for i in range(3)]
    options = {"method": method, "random_state": 0}
    for direction, alpha in (("forward", 1), ("backward", 1e-9)):
        formula = f"{left} ~ {' + '.join([start, *terms])}"
        selector = StepwiseSMISelector(
            model, device(), formula=formula, direction=direction, alpha=alpha, **options
        )
        history = selector.fit(imputations).history_
        assert len(history) == 3
        for row in history.itertuples():
            is_alone = (row.step == 1) == (direction == "forward")
            present = [row.group] if is_alone else [*set(terms) - {row.group}, row.group]
            submodel = f"{left} ~ {' + '.join([start, *present])}"
            test = StackedMITest(model, device(row.group), formula=submodel, **options).fit(
                imputations
            )
            assert (row.k, row.pvalue) == pytest.approx((test.k_, test.pvalue_), rel=1e-4)


def test_a_fit_warns_of_a_term_that_is_built_from_its_outcome():
    with pytest.warns(SMIWarning, match="from the outcome"):
        PooledEstimator(LINEAR, formula="y ~ a:y").fit([TABLE, TABLE.assign(a=A + (A > 1))])


AWKWARD = ["1", "0", ".", "", "in", "class", "None", "C", "np", "Sum", "center", "I", "Q", "__a__"]
AWKWARD += ["_alias0_", "_column0_", "a:b", "a`b", "'", "\\", "~", "{0}", "आयु", "e\u0301", "\u00b5"]
# Leaving out the surrogates gives the default alphabet, without a second's scan of all of Unicode.
TEXT = st.text(st.characters(exclude_categories=["Cs"]), max_size=5) | st.sampled_from(AWKWARD)


def numbers(names, levels):
    """Return what a selector and its formula give, under these names of columns and levels."""
    y, a, b, g = (f"Q({name!r})" if "`" in name else f"`{name}`" for name in names)
    table = TABLE[["y", "a", "b"]].assign(
        g=pd.Categorical(TABLE["g"]).rename_categories(levels)  # which keeps their order
    )
    imputations = [table.assign(b=B + i * (B > 1)).set_axis(names, axis=1) for i in range(2)]
    formula = (
        f"{y} ~ . + center({a}) : C({g}, Sum) + np.exp({b}) + I({g} == {levels[1]!r}):{b}"
        f" + {{{a}.abs()}}"
    )
    selector = StepwiseSMISelector(LINEAR, formula=formula, method="adaptive", alpha=1).fit(
        imputations
    )
    pooled = PooledEstimator(LINEAR, formula=selector.formula_).fit(imputations)
    summary = pooled.summary()
    assert summary.index[1:].tolist() == selector.get_feature_names_out().tolist()
    return np.concatenate(
        [selector.history_["D"], summary["estimate"], pooled.predict(imputations[0])]
    )


@cache
def numbers_under_plain_names():
    return numbers([*"yabg"], [*"uvw"])


@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@given(*(st.lists(TEXT, min_size=size, max_size=size, unique=True) for size in (4, 3)))
@example(["1", "np", "center", "Sum"], ["A", "__other__", "{0}"])
@example(["class", "\u00b5", "\u03bc", "C"], ["a)", "`", "'\""])
def test_any_names_and_levels_give_the_same_numbers(names, levels):
    np.testing.assert_allclose(numbers(names, levels), numbers_under_plain_names(), atol=1e-9)
