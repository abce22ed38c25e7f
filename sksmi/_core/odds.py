"""Estimators of the odds of missing information (Chan, 2022).

The k odds r are the eigenvalues of B V⁻¹, where B is the covariance of the estimate between
imputations and V its complete-data covariance. They are estimated from the SMI statistics T, each
of which is a squared distance between the estimates of two sets of imputations. A ``pair_matrix``
has the T of every two single imputations, and shape (m, m).
"""

from decimal import Context, Decimal, localcontext

import numpy as np

from sksmi._typing import Array


def odds_from_moments(T: Array, k: int) -> Array:
    """Return the paper's estimate of the k odds, largest first (Proposition 4.1).

    T is distributed as Σ r_j χ²_1, so M(z) = E exp(zT/2) = Π(1 - r_j z)^(-1/2), and the odds
    are the roots of the polynomial whose coefficients are those of M⁻². Inverting the
    series is the paper's two recursions in one. It cancels about k/2 digits, hence Decimal.
    """
    if k == 1:
        return np.array([abs(T.mean())])
    scale = np.abs(T).max() / k  # puts the roots near the unit circle
    with localcontext(Context(prec=25 + k)):
        half_T = [Decimal(value) for value in (T / (2 * scale)).tolist()]
        powers = [Decimal(1)] * len(half_T)  # (T/2)ⁿ / n!, for each T
        series = [Decimal(1)]  # the coefficients of M
        inverse = [Decimal(1)]  # the coefficients of M⁻²
        for n in range(1, k + 1):
            powers = [power * half / n for power, half in zip(powers, half_T, strict=True)]
            series.append(sum(powers, Decimal(0)) / len(powers))
            products = ((j + n) * series[j] * inverse[n - j] for j in range(1, n + 1))
            inverse.append(-sum(products, Decimal(0)) / n)
    companion = np.eye(k, k=-1)
    companion[0] = [-float(coefficient) for coefficient in inverse[1:]]
    return scale * np.sort(np.abs(np.linalg.eigvals(companion)))[::-1]


def variance_of_odds(T: Array, k: int, df: float) -> Array:
    """Return the unbiased estimate of the odds' variance, over T's last axis. It may be negative.

    With R_τ = Σ r_j^τ, E mean(T²) = R_1² + 2 R_2 and E mean(T)² = R_1² + 2 R_2 / df. For the
    jackknife df = m - 1, and solving for R_2/k - R_1²/k² gives the paper's formula.
    """
    mean = np.mean(T, axis=-1)
    mean_square = np.mean(T**2, axis=-1)
    return ((k * df + 2) * mean_square - df * (k + 2) * mean**2) / (2 * k**2 * (df - 1))


def centred_products(pair_matrix: Array) -> Array:
    """Return the inner products of the imputations' estimates, each less the mean of all.

    The squared distance between two estimates is 2T. Centring the rows and the columns of a matrix
    of squared distances, and multiplying by -1/2, gives inner products.
    """
    centred = pair_matrix - pair_matrix.mean(axis=-1, keepdims=True)
    return centred.mean(axis=-2, keepdims=True) - centred


def jackknife_from_pairs(pair_matrix: Array) -> Array:
    """Return the jackknife T statistics that the pair statistics imply."""
    m = len(pair_matrix)
    return np.diag(centred_products(pair_matrix)) * m / (m - 1)


def spectral_odds(pair_matrix: Array, k: int) -> Array:
    """Return the eigenvalues of B V⁻¹, shrunk to an unbiased coefficient of variation."""
    df = len(pair_matrix) - 1
    largest = np.linalg.eigvalsh(centred_products(pair_matrix) / df)[::-1][: min(k, df)]
    eigenvalues = np.zeros(k)
    eigenvalues[: len(largest)] = np.maximum(largest, 0)
    mean = eigenvalues.mean()
    return mean + shrinkage(eigenvalues, df) * (eigenvalues - mean)


def unbiased_sum_of_squares(eigenvalues: Array, df: int) -> Array:
    """Estimate Σr² without bias, from the eigenvalues e of a sample covariance matrix.

    By the moments of the Wishart distribution, that is df² (Σe² - (Σe)²/df) / ((df + 2)(df - 1)).
    With one degree of freedom there is no such estimate, and the result is 0.
    """
    total = eigenvalues.sum(axis=-1)
    squares = np.sum(eigenvalues**2, axis=-1)
    return df**2 * (squares - total**2 / df) / ((df + 2) * (df - 1)) if df > 1 else 0 * total


def shrinkage(eigenvalues: Array, df: int) -> Array:
    """Return the factor, at most 1, by which to shrink sample eigenvalues towards their mean.

    The true odds have the squared coefficient of variation k Σr² / (Σr)² - 1. The shrunken
    eigenvalues have the value that unbiased estimates of Σr² and (Σr)² give to it.
    """
    k = eigenvalues.shape[-1]
    total = eigenvalues.sum(axis=-1)
    variance = eigenvalues.var(axis=-1)
    are_unequal = variance > 0
    sum_of_squares = unbiased_sum_of_squares(eigenvalues, df)
    square_of_sum = np.where(are_unequal, total**2 - 2 * sum_of_squares / df, 1)
    target_variance = (total / k) ** 2 * np.maximum(k * sum_of_squares / square_of_sum - 1, 0)
    return np.sqrt(np.minimum(target_variance / np.where(are_unequal, variance, np.inf), 1))
