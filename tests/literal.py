"""The paper's algorithm taken literally, on statsmodels. It shares no code with sksmi."""

import warnings
from functools import cache
from itertools import combinations

import numpy as np
import statsmodels.api as sm
from scipy.linalg import null_space

LOG = sm.families.links.Log()
IDENTITY = sm.families.links.Identity()
with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # an identity link does not keep the mean positive
    FAMILIES = {
        "linear": sm.families.Gaussian(),
        "logistic": sm.families.Binomial(),
        "poisson": sm.families.Poisson(),
        "gamma": sm.families.Gamma(LOG),
        "tweedie": sm.families.Tweedie(LOG, var_power=1.5),
        "inverse-gaussian": sm.families.InverseGaussian(LOG),
        "identity-gamma": sm.families.Gamma(IDENTITY),
    }


def rule_pairs(rule, m):
    """Return a selection rule's pairs of sets of imputations, which are counted from 0."""
    everyone = set(range(m))
    if rule == "jackknife":
        return [({i}, everyone - {i}) for i in range(m)]
    if rule == "full":
        return [({i}, everyone) for i in range(m)]
    if rule == "pair":
        return [({i}, {j}) for i, j in combinations(range(m), 2)]
    return [({i - 1 for i in first}, {i - 1 for i in second}) for first, second in rule]


def smi(device, m, k, rule="jackknife"):
    """Return D and the T statistics, given a device from a tuple of imputations to a number."""
    T = []
    for first, second in rule_pairs(rule, m):
        size = len(first) + len(second)
        d = [device(tuple(sorted(members))) for members in (first, second, [*first, *second])]
        T.append(size / (size - 2 * len(first & second)) * (d[0] + d[1] - d[2]))
    mean = max(np.mean(T) / k, 0)
    return device(tuple(range(m))) / m / (k * (1 + (1 + 1 / m) * mean)), np.array(T)


def assert_matches(test, device, m, rule="jackknife"):
    """Assert that a fitted test has the D and the T statistics of the literal algorithm."""
    D, T = smi(device, m, test.k_, rule)
    np.testing.assert_allclose(test.D_, D, rtol=1e-6)
    np.testing.assert_allclose(test.smi_statistics_, T, rtol=0, atol=1e-6)


def glm(family, X, y, weight=None, offset=None):
    """Fit a generalised linear model with statsmodels, to full precision."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = sm.GLM(y, X, FAMILIES[family], offset=offset, var_weights=weight)
        return model.fit(tol=1e-13, tol_criterion="params", maxiter=60)


def glm_statistic(family, kind, X, y, C, value, weight, offset):
    """Return the complete-data statistic for C beta = value, where X includes any intercept.

    ``kind`` is "lr", "score", "wald", or "robust" for a Wald test with the sandwich covariance.
    """
    if family == "multinomial":
        return multinomial_statistic(kind, X, y, C, weight)
    origin = np.linalg.pinv(C) @ value
    free = null_space(C)

    def dispersion(fit):
        return 1 if family in ("logistic", "poisson") else fit.pearson_chi2 / weight.sum()

    if kind != "score":
        full = glm(family, X, y, weight, offset)
    if kind in ("wald", "robust"):
        if kind == "wald":
            information = -full.model.hessian(full.params, scale=dispersion(full), observed=False)
            cov = np.linalg.inv(information)
        else:
            bread = np.linalg.inv(full.model.hessian(full.params, scale=1))
            scores = full.model.score_obs(full.params, scale=1)
            cov = bread @ scores.T @ scores @ bread
        difference = C @ full.params - value
        return difference @ np.linalg.solve(C @ cov @ C.T, difference)
    null = glm(family, X @ free, y, weight, offset + X @ origin)
    if kind == "lr" and family == "linear":
        return weight.sum() * np.log(null.deviance / full.deviance)
    if kind == "lr":
        return (null.deviance - full.deviance) / dispersion(full)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = sm.GLM(y, X, FAMILIES[family], offset=offset, var_weights=weight)
    null_params = origin + free @ null.params
    score = model.score(null_params, scale=1)
    information = -model.hessian(null_params, scale=1, observed=False)
    return score @ np.linalg.solve(information, score) / dispersion(null)


def multinomial_statistic(kind, X, y, C, weight):
    """Return the statistic for C beta = 0 in every class. Integer weights repeat rows."""
    repeats = weight.astype(int)
    X = np.repeat(X, repeats, axis=0)
    y = np.repeat(y, repeats)
    free = null_space(C)
    model = sm.MNLogit(y, X)
    full = model.fit(disp=0, tol=1e-13)
    null = sm.MNLogit(y, X @ free).fit(disp=0, tol=1e-13)
    if kind == "lr":
        return 2 * (full.llf - null.llf)
    if kind == "score":
        null_params = (free @ null.params).ravel("F")
        score = model.score(null_params)
        return score @ np.linalg.solve(-model.hessian(null_params), score)
    params = full.params.ravel("F")
    C = np.kron(np.eye(full.params.shape[1]), C)
    cov = np.linalg.inv(-model.hessian(params))
    if kind == "robust":
        scores = model.score_obs(params) * np.sqrt(np.repeat(weight, repeats))[:, None]
        cov = cov @ scores.T @ scores @ cov
    return C @ params @ np.linalg.solve(C @ cov @ C.T, C @ params)


def regression_device(
    family, kind, imputations, y, C, value=0, weight=None, offset=None, intercept=True
):
    """Return a device for ``smi``, which stacks imputations and tests C beta = value on them.

    C has one column for each column of an imputation.
    """
    m = len(imputations)
    n = len(imputations[0])
    C = np.atleast_2d(C).astype(float)
    designs = np.array([np.asarray(dataset, dtype=float) for dataset in imputations])
    if intercept:
        designs = np.concatenate([np.ones((m, n, 1)), designs], axis=2)
        C = np.column_stack([np.zeros(len(C)), C])
    given = y, 1.0 if weight is None else weight, 0.0 if offset is None else offset
    vectors = [np.broadcast_to(vector, (m, n)) for vector in given]

    @cache
    def device(members):
        X, y, stacked_weight, stacked_offset = (
            np.concatenate(part[list(members)]) for part in (designs, *vectors)
        )
        return glm_statistic(
            family, kind, X, y, C, np.broadcast_to(value, len(C)), stacked_weight, stacked_offset
        )

    return device
