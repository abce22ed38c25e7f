"""Estimators of the odds of missing information."""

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
        halves = [Decimal(value) for value in (T / (2 * scale)).tolist()]
        terms, series, inverse = [Decimal(1)] * len(halves), [Decimal(1)], [Decimal(1)]
        for n in range(1, k + 1):
            terms = [term * half / n for term, half in zip(terms, halves, strict=True)]
            series.append(sum(terms, Decimal(0)) / len(terms))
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
    t1, t2 = np.mean(T, axis=-1), np.mean(T**2, axis=-1)
    return ((k * df + 2) * t2 - df * (k + 2) * t1**2) / (2 * k**2 * (df - 1))


def centred_products(pair_matrix: Array) -> Array:
    """Return inner products of the centred estimates; 2T is their squared distance."""
    centred = pair_matrix - pair_matrix.mean(axis=-1, keepdims=True)
    return centred.mean(axis=-2, keepdims=True) - centred


def jackknife_from_pairs(pair_matrix: Array) -> Array:
    """Return the jackknife T statistics that the pair statistics imply."""
    m = len(pair_matrix)
    return np.diag(centred_products(pair_matrix)) * m / (m - 1)


def spectral_odds(pair_matrix: Array, k: int) -> Array:
    """Return the eigenvalues of B V⁻¹, shrunk to an unbiased coefficient of variation."""
    df = len(pair_matrix) - 1
    top = np.linalg.eigvalsh(centred_products(pair_matrix) / df)[::-1][: min(k, df)]
    eigenvalues = np.zeros(k)
    eigenvalues[: len(top)] = np.maximum(top, 0)
    mean = eigenvalues.mean()
    return mean + shrinkage(eigenvalues, df) * (eigenvalues - mean)


def unbiased_sum_of_squares(eigenvalues: Array, df: int) -> Array:
    """Estimate Σr² from the eigenvalues of a Wishart matrix; as 0 if ``df`` is 1."""
    s1, s2 = eigenvalues.sum(axis=-1), np.sum(eigenvalues**2, axis=-1)
    return df**2 * (s2 - s1**2 / df) / ((df + 2) * (df - 1)) if df > 1 else 0 * s1


def shrinkage(eigenvalues: Array, df: int) -> Array:
    """Return the factor that gives the eigenvalues an unbiased coefficient of variation."""
    k, s1, variance = eigenvalues.shape[-1], eigenvalues.sum(axis=-1), eigenvalues.var(axis=-1)
    sum_of_squares = unbiased_sum_of_squares(eigenvalues, df)
    unequal = variance > 0
    square_of_sum = np.where(unequal, s1**2 - 2 * sum_of_squares / df, 1)
    wanted = (s1 / k) ** 2 * np.maximum(k * sum_of_squares / square_of_sum - 1, 0)
    return np.sqrt(np.minimum(wanted / np.where(unequal, variance, np.inf), 1))
