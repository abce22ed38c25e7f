import pickle
from itertools import combinations

import formulaic
import numpy as np
import pandas as pd
import pytest

from sksmi._formula.coder import Coder
from sksmi._formula.reader import read_formula
from sksmi._layouts.imputations import read_data
from sksmi.exceptions import SMIWarning


def make_table(seed=0, n=120):
    rng = np.random.default_rng(seed)
    order = ["low", "mid", "high"]
    return pd.DataFrame(rng.normal(size=(n, 3)), columns=["a", "b", "y"]).assign(
        g=rng.choice(list("uvw"), n).astype(object),
        h=rng.choice(list("mf"), n).astype(object),
        k=pd.Categorical(rng.choice(order, n), order, ordered=True),
        code=rng.integers(1, 5, n),
        tied=rng.choice([0, 0, 0, 1, 2, 3, 3, 3.0], n),
        flag=rng.random(n) < 0.5,
        other=rng.random(n) < 0.5,
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 900, n), "D"),
    )


TABLE = make_table()
NEW = make_table(1, 40).assign(a=lambda d: 3 * d["a"])


def learn(formula, table=TABLE, counts=None):
    X = read_data(table)
    return Coder(read_formula(formula, X), X, counts)


def built(coder, table=TABLE):
    return coder.build(read_data(table)).table(0)


@pytest.mark.parametrize(
    "formula",
    [
        "(a + g + h + k)**3 - a:g",
        "g:h:k + a:g + a:h",
        "0 + h + g + g:k:a",
        "g / h + k / a",
        "C(g, Sum) * C(k, Poly) + C(code, Treatment(2)):a",
        "C(g, levels=['w', 'u', 'v']) + C(k, {'trend': [1, 2, 4]}) + C(a > 0) + h / flag",
        "bs(a, df=6, extrapolation='extend') + bs(tied, df=8) + poly(b, 3):h",
        "0 + bs(a, df=5, degree=1, include_intercept=True, extrapolation='clip') + g",
        "cr(a, df=4, constraints='center') + cc(a, df=3, constraints='center')",
        "scale(a) + I(center(a) ** 2) + standardize(b) + poly(b, 2, raw=True)",
        "a.clip(0) + round(b) + g.isin(['u']) + I(k >= 'mid') + C(day.dt.year)",
    ],
)
def test_against_formulaic(formula):
    expected = formulaic.model_matrix(formula, TABLE)
    coder = pickle.loads(pickle.dumps(learn(formula)))
    assert coder.names == [name for name in expected if name != "Intercept"]
    for table in (TABLE, NEW):
        matrix = expected.model_spec.get_model_matrix(table)[coder.names].to_numpy(float)
        np.testing.assert_allclose(built(coder, table), matrix, atol=1e-10)


@pytest.mark.parametrize("formula", [None, "a * g + cr(b, df=3):flag + C(code) + I(code * a) + k"])
def test_evaluate_gives_the_built_columns(formula):
    X = read_data(TABLE.drop(columns="day"))
    coder = learn(formula) if formula else Coder.of_columns(X, reference=True)
    matrix = built(coder, TABLE.drop(columns="day"))
    for terms in combinations(coder.labels, 2):
        cells = {c: coder.cells(c, X.column(c)) for term in terms for c in coder.sources[term]}
        labels = [label for term in terms for label in coder.labels[term]]
        np.testing.assert_allclose(coder.evaluate(cells, terms).T, matrix[labels])


def test_evaluate_says_nothing_of_values_that_are_not_finite():
    coder = learn("np.log(a):b + cr(np.log(a), df=3) + C(np.log(a) // 9)", TABLE[["a", "b"]].abs())
    columns = coder.evaluate({"a": np.array([1.0, -1, 0]), "b": np.zeros(3)}, coder.labels)
    assert (np.isfinite(columns) == [True, False, False]).all()


def test_counts_are_repeated_rows():
    formula = "scale(a) + bs(a, df=6) + cr(a, df=3, constraints='center') + poly(a, 2)"
    counts = np.arange(120) % 4
    imputations = [TABLE.assign(a=TABLE["a"] + i * (TABLE.index < 9)) for i in range(3)]
    repeated = [
        imputed.iloc[np.repeat(np.arange(120), counts)].reset_index() for imputed in imputations
    ]
    np.testing.assert_allclose(
        built(learn(formula, imputations, counts)), built(learn(formula, repeated)), atol=1e-12
    )


def test_huge_counts_are_not_laid_out():
    counts = 10**9 * (np.arange(120) % 4) + 1
    centred = built(learn("center(a)", counts=counts)).iloc[:, 0]
    np.testing.assert_allclose(centred, TABLE["a"] - np.average(TABLE["a"], weights=counts))


@pytest.mark.parametrize(
    "formula",
    ["0 + h + g + a", "a:g + a:h + g:h", "0 + cr(a, df=3) + g * h", "C(code) + code:a + k:h"],
)
def test_some_terms_are_coded_as_their_own_formula(formula):
    coder = learn(formula)
    overlapping = coder.for_submodels()
    constant = np.ones((120, int(coder.formula.intercept)))
    for terms in (t for size in (1, 2, 3) for t in combinations(coder.labels, size)):
        smaller = overlapping.only(terms)
        expected = built(learn(smaller.formula.text()))
        pd.testing.assert_frame_equal(built(smaller, TABLE[smaller.formula.columns]), expected)
        if all(set(coder.formula.lower_terms(term)) <= set(terms) for term in terms):
            overlapping_columns = built(overlapping)[
                [c for term in terms for c in overlapping.labels[term]]
            ]
            spans = [[overlapping_columns], [expected], [overlapping_columns, expected]]
            assert len({np.linalg.matrix_rank(np.hstack([constant, *s])) for s in spans}) == 1


def test_a_plain_list_of_columns():
    X = read_data(TABLE[["a", "g", "flag", "k"]])
    coder = Coder.of_columns(X, reference=True, native=["k"])
    assert coder.names == ["a", "g[v]", "g[w]", "flag", "k"]
    assert Coder.of_columns(X, reference=False).labels["g"] == ["g[u]", "g[v]", "g[w]"]
    assert Coder.of_columns(X, reference=True, native=["g", "k"]).build(X) is X
    assert Coder.of_columns(read_data(np.eye(2)), reference=True).names == ["x0", "x1"]
    assert built(coder.only(["g"]), X.table(0)).columns.tolist() == ["g[v]", "g[w]"]
    new = X.table(0).head(3).assign(g=["w", "new", None]).add_prefix("renamed ")
    with pytest.warns(SMIWarning, match="'g' has labels .*'new'.* all their dummies are zero"):
        table = built(coder, new)
    np.testing.assert_array_equal(table[["g[v]", "g[w]"]], [[0, 1], [0, 0], [np.nan, np.nan]])
    assert table["k"].dtype == TABLE["k"].dtype


def test_labels_that_collide_lose_no_column():
    table = TABLE[["h"]].assign(**{"h[m]": TABLE["a"], "h[T.m]": TABLE["b"]})
    X = read_data(table)
    expected = [TABLE["h"] == "m", TABLE["a"], TABLE["b"]]
    for coder in (Coder.of_columns(X, reference=True), learn(".", table)):
        np.testing.assert_array_equal([v.values for v in coder.columns(X)], expected)
        np.testing.assert_array_equal(built(coder, table).T, expected)


def test_a_coder_keeps_no_cell():
    stored = pickle.dumps(learn("a * g + np.exp(b) + scale(y) + {day.dt.year}"))
    cells = [*TABLE[["a", "b", "y"]].to_numpy().ravel(), *TABLE["day"].to_numpy()]
    assert not any(cell.tobytes() in stored or cell.tobytes()[::-1] in stored for cell in cells)
