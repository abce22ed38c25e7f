"""Every pair of features occurs in some analysis, which must then behave."""

from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from allpairspy import AllPairs

from sksmi import MultipleImputer, SurveyDesign
from sksmi.models import CoxRegression
from tests.helpers import ALL_MODELS, outcome, quick
from tests.properties import entry_points
from tests.properties.entry_points import Question, with_warnings

N_ROWS = 240
TOLERANCE = 2.5
"""In standard errors. With a fifth of y missing, two imputations are off by about 0.6 of them."""
MODELS = ALL_MODELS | {"cox": CoxRegression(ties="breslow")}
SHAPES = {
    "normal": lambda z: z,
    "skewed": np.exp,
    "zeros": lambda z: np.exp(z).round(1) * (z > 0),
    "binary": lambda z: 1.0 * (z > 0.3),
    "text": lambda z: np.array(["u", "v", "w"], object)[np.digitize(z, [-0.5, 0.6])],
}
TERMS = {
    "additive": "a + b",
    "product": "a * b",
    "spline": "a + cr(b, df=3)",
    "log": "a + np.log(b)",
}
FEATURES = {
    "family": ["linear", "logistic", "multinomial", "poisson", "gamma", "cox", "ordinal"],
    "entry_point": ["imputer_as_a_step", "effects", "sensitivity", "stacked_test", "selector"],
    "shape": list(SHAPES),
    "terms": list(TERMS),
    "weights": [None, "counts", "survey", "domain"],
    "rows": ["visits", "clusters", "independent"],
    "balance": [True, "auto", False],
    "missing_y": [False, True],
    "offset": [False, True],
    "derived": [True, False],
    "bounds": [True, False],
    "auxiliary": [False, True],
    "nullable": [True, False],
}
REFUSED_PAIRS = [
    {("family", "cox"), ("missing_y", True)},
    {("family", "logistic"), ("offset", True)},
    {("family", "multinomial"), ("offset", True)},
]
"""The manual says that these cannot be combined."""


def is_allowed(values):
    chosen = set(zip(FEATURES, values, strict=False))
    return not any(pair <= chosen for pair in REFUSED_PAIRS)


def pairs_in(values):
    return set(combinations(zip(FEATURES, values, strict=True), 2))


def allowed_pairs():
    options = [[(name, value) for value in values] for name, values in FEATURES.items()]
    pairs = (pair for first, second in combinations(options, 2) for pair in product(first, second))
    return [pair for pair in pairs if set(pair) not in REFUSED_PAIRS]


def choose_crossings():
    """Return allpairspy's choice, and one more crossing for each pair that its search misses."""
    crossings = list(AllPairs(list(FEATURES.values()), filter_func=is_allowed))
    covered = set().union(*map(pairs_in, crossings))
    defaults = {name: values[-1] for name, values in FEATURES.items()}
    for pair in allowed_pairs():
        if pair not in covered:
            crossings.append(list((defaults | dict(pair)).values()))
            covered |= pairs_in(crossings[-1])
    return [Crossing(*values) for values in crossings]


@dataclass(frozen=True)
class Crossing:
    family: str
    entry_point: str
    shape: str
    terms: str
    weights: str | None
    rows: str
    balance: object
    missing_y: bool
    offset: bool
    derived: bool
    bounds: bool
    auxiliary: bool
    nullable: bool

    def __str__(self):
        words = [name if value is True else value for name, value in vars(self).items()]
        return "-".join(word for word in words if word)

    def tables(self):
        """Return a complete table, and the same with values missing at random."""
        rng = np.random.default_rng(0)
        home = np.arange(N_ROWS) // 4
        z = rng.normal(size=(3, N_ROWS))
        table = pd.DataFrame({"a": SHAPES[self.shape](z[0]), "b": np.exp(z[1] / 2).clip(max=5.5)})
        table["c"] = z[2][home]
        table["arm"] = rng.integers(2, size=N_ROWS)
        eta = 0.4 * z[0] + 0.3 * z[1] + 0.3 * table["arm"].to_numpy()
        if self.offset:
            table["exposure"] = rng.uniform(-0.5, 0.5, N_ROWS)
            eta += table["exposure"].to_numpy()
        y = outcome(self.family, eta, rng)
        is_survival = self.family == "cox"
        table = table.assign(y=y["time"], event=y["event"]) if is_survival else table.assign(y=y)
        if self.auxiliary:
            table["sign"] = z[0] + z[1] + rng.normal(size=N_ROWS) > 0
        if self.rows != "independent":
            table["home"] = home
        if self.rows == "visits":
            table["visit"] = np.arange(N_ROWS) % 4
        if self.weights is not None:
            table["weight"] = {
                "counts": rng.integers(1, 3, N_ROWS),
                "survey": rng.uniform(500, 3000, N_ROWS),
                "domain": rng.uniform(500, 3000, N_ROWS) * (rng.random(N_ROWS) < 0.8),
            }[self.weights]
        if self.nullable:
            table = table.convert_dtypes()

        incomplete = table.assign(c=table["c"].mask(home % 5 == 0))
        for name in ["a", "b", "y"] if self.missing_y else ["a", "b"]:
            incomplete[name] = table[name].mask(rng.random(N_ROWS) < 0.2)
        return table, incomplete

    def question(self, table):
        # With two imputations, a test's reference distribution is too noisy to compare p-values.
        m = 8 if self.entry_point == "stacked_test" else 2
        imputer = quick(m, max_iter=1, balance=self.balance)
        if self.bounds:
            imputer.set_params(bounds={"b": (0.01, 6)})
        if self.derived:
            imputer.set_params(derived={"d": lambda data: data["c"] / (1 + data["b"])})
        left = "Surv(y, event)" if self.family == "cox" else "y"
        formula = f"{left} ~ arm + {TERMS[self.terms]} + {'d' if self.derived else 'c'}"
        cov = "robust" if self.weights in ("survey", "domain") else "model"
        if self.rows != "independent":
            cov = SurveyDesign(cluster="home")
        fit_params = {
            "sample_weight": "weight" if self.weights else None,
            "offset": "exposure" if self.offset else None,
        }
        return Question(table, MODELS[self.family], formula, imputer, [], "b", cov, fit_params)


CROSSINGS = choose_crossings()


def test_every_allowed_pair_is_crossed():
    covered = set().union(*(pairs_in(vars(crossing).values()) for crossing in CROSSINGS))
    assert covered == set(allowed_pairs())


@pytest.fixture
def fits(monkeypatch):
    """Record each fitted imputer with its imputations, which no estimator keeps."""
    recorded = []
    fit = MultipleImputer._fit

    def record(imputer, analysis):
        completed = fit(imputer, analysis)
        recorded.append((imputer, completed.X))
        return completed

    monkeypatch.setattr(MultipleImputer, "_fit", record)
    return recorded


def assert_plausible(imputed, crossing):
    assert imputed[["a", "b", "c"]].notna().all(axis=None)
    assert imputed["b"].between(0, 6 if crossing.bounds else np.inf).all()
    if crossing.shape in ("skewed", "zeros", "binary"):
        assert imputed["a"].min() >= 0
    if crossing.rows != "independent":
        assert imputed.groupby("home")["c"].nunique().max() == 1
    if crossing.derived:
        expected = imputed["c"] / (1 + imputed["b"])
        np.testing.assert_allclose(imputed["d"].astype(float), expected.astype(float))


@pytest.mark.parametrize("crossing", CROSSINGS, ids=str)
def test_imputations_are_plausible_and_answer_as_the_complete_table_does(crossing, fits):
    complete, incomplete = crossing.tables()
    before = incomplete.copy()
    entry_point = getattr(entry_points, crossing.entry_point)
    answer = with_warnings(entry_point, crossing.question(incomplete))[0]
    pd.testing.assert_frame_equal(incomplete, before)

    if entry_point is entry_points.sensitivity:  # its draws are private, and it needs some
        entry_point = entry_points.summary
    else:
        [(imputer, imputations)] = fits
        columns = [name for name in ("a", "b", "c", "d", "home") if imputations.has(name)]
        assert_plausible(imputations.select(columns).table(1), crossing)

        new_rows = incomplete.drop(columns=["y", "event"], errors="ignore")[:24]
        imputed = with_warnings(imputer.transform, new_rows)[0].datasets[1]
        assert_plausible(imputed.assign(home=np.arange(24) // 4), crossing)
        given = new_rows[["a", "b", "c"]]
        pd.testing.assert_frame_equal(imputed[given.columns].mask(given.isna()), given)

    expected = with_warnings(entry_point, crossing.question(complete))[0]
    assert answer.distance(expected) < TOLERANCE
