"""The adaptive test, which is not in the paper.

Let ν = m − 1 and a = 1 + 1/m. In units where the complete-data covariance of the k tested
directions is the identity, z is the estimate less the null value, and δₗ is imputation l's
estimate less the mean of all. Under the null hypothesis z is normal with covariance I + aR. The
eigenvalues of R are the odds of missing information r, and r / (1 + r) are the fractions of
missing information.

Knowing R, one would use zᵀ(I + aR)⁻¹z. But its estimate Σ δₗδₗᵀ/ν is noisy. Let e be that
matrix's eigenvalues, ē their mean, d = e − ē, and zⱼ the coordinates of z on its eigenvectors.

1. Shrink. Shrinking d by a factor gives the odds an unbiased spread, as the spectral estimator
   does. That is `r_`. With g the square of the factor, ê = ē + g d is the odds to expect along
   each eigenvector.
2. Weight. w = 1 / (1 + a ê), and the statistic is Σ wⱼ zⱼ².
3. Find its mean. Given the δ, that is M = Σ w + a tr(WR). The plain estimate of the trace, q = Σ
   w e, is too small, because w was fitted to the same δ. By Stein's identity the shortfall is the
   response of w to the δ. They act through e and through g, which gives the two parts of c = 1 /
   (1 − a g q/ν) + 4a (1 − g) Σ (w d ê)² / (ν q Σ d²). The second is dropped if g = 0. Then M = Σ
   w + a q c.
4. Match two moments. t = max(c⁴ ν² (Σ (w e)² − q²/ν) / ((ν + 2)(ν − 1)), (q c)²/k) estimates tr
   (WR)². D = Σ wⱼ zⱼ² / M is referred to F(k₁, k₂), with k₁ = min(k, M² / (Σ w² + 2a c² Σ w² e +
   a² t)) and 1/k₂ = a² t / (ν M²) + 1/df.

df is the complete-data degrees of freedom where a dispersion is estimated, or those of a design,
and is otherwise infinite. There are no fitted constants. For k = 1 this is Rubin's test. For a
linear model with no missing information it is the exact F test.

For Wald, z and δ come from one fit of the full stack: δₗ is a Newton step from there, with the
mean Hessian and imputation l's gradient. LikelihoodRatio scales z so that its squared length is the
full stack's statistic over m, and Score does it all at the null fit. A linear model takes Wald's,
with the mean of the imputations' residual variances. For any other device, the statistics of pairs
of imputations give the distances between the δ, and those of single imputations each z·δₗ. Then z's
coordinates are taken from the largest eigenvalue down, until their squares reach the full stack's
statistic over m; the last direction gets any that is left.

Arrays may have leading axes, one entry for each of several tests with the same k.
"""

from dataclasses import dataclass

import numpy as np

from sksmi._core.odds import centred_products, shrinkage, unbiased_sum_of_squares
from sksmi._typing import Array

_ZERO_ODDS = 1e-12
"""Odds below this are rounding error, and are set to zero."""
_RELATIVE_ROUNDING = 1e-11
"""The rounding error of a difference of statistics, as a share of the largest of them."""


@dataclass(frozen=True)
class Spectrum:
    """How the imputations differ, in units where the complete-data covariance is the identity.

    z is the estimate less the null value, and δ each imputation's estimate less their mean.
    """

    odds: Array
    """Shape (k,): the eigenvalues of Σ δδ'/(m - 1), largest first."""
    squares: Array
    """Shape (k,): the squared coordinates of z on the eigenvectors."""
    distances: Array
    """Shape (m,): each |δ|²."""
    complete_df: float = np.inf
    """The complete-data degrees of freedom."""

    @classmethod
    def of(cls, z: Array, deviations: Array, complete_df: float = np.inf) -> "Spectrum":
        """Compute the spectrum from z, of shape (k,), and the δ, of shape (m, k)."""
        m = deviations.shape[-2]
        between_covariance = deviations.swapaxes(-1, -2) @ deviations / max(m - 1, 1)
        eigenvalues, eigenvectors = np.linalg.eigh(between_covariance)
        squares = np.einsum("...j,...jk->...k", z, eigenvectors) ** 2
        odds = np.where(eigenvalues > _ZERO_ODDS, eigenvalues, 0)
        distances = np.sum(deviations**2, axis=-1)
        return cls(odds[..., ::-1], squares[..., ::-1], distances, complete_df)

    @classmethod
    def from_pairs(cls, pair_matrix: Array, singles: Array, full: float, k: int) -> "Spectrum":
        """Recover the spectrum from test statistics alone, by classical multidimensional scaling.

        ``pair_matrix`` has the T statistic of each pair of imputations, ``singles`` the device's
        statistic on each imputation, and ``full`` its statistic on the stack of them all.
        """
        m = len(singles)
        inner_products = centred_products(pair_matrix)  # δₗ·δⱼ
        eigenvalues, eigenvectors = np.linalg.eigh(inner_products)
        rounding_error = _ZERO_ODDS * (m - 1) + _RELATIVE_ROUNDING * singles.max()
        rank = min(k, np.sum(eigenvalues > rounding_error))
        eigenvalues = eigenvalues[::-1][:rank]
        eigenvectors = eigenvectors[:, ::-1][:, :rank]
        odds = np.zeros(k)
        odds[:rank] = eigenvalues / (m - 1)

        # An imputation's statistic is |z + δ|², which gives z·δ up to a constant. The constant
        # drops out, because the eigenvectors are centred.
        distances = np.diag(inner_products)
        squares = np.zeros(k)
        squares[:rank] = ((singles - distances) @ eigenvectors / 2) ** 2 / eigenvalues

        # The squares must sum to |z|². Those of small eigenvalues are unstable, so they give way.
        squared_length = max(full, 0) / m
        cumulative_squares = np.minimum(np.cumsum(squares), squared_length)
        cumulative_squares[-1] = squared_length
        return cls(odds, np.diff(cumulative_squares, prepend=0), np.maximum(distances, 0))


@dataclass(frozen=True)
class AdaptiveStatistic:
    """The statistic D, the degrees of freedom of its F distribution, and the estimated odds r."""

    D: Array
    numerator_df: Array
    denominator_df: Array
    r: Array


def adaptive_statistic(spectrum: Spectrum) -> AdaptiveStatistic:
    """Compute the adaptive test. Steps and symbols are those of the module's docstring."""
    e = spectrum.odds
    k = e.shape[-1]
    m = spectrum.distances.shape[-1]
    nu = max(m - 1, 1)
    a = 1 + 1 / m

    def total(values: Array) -> Array:
        return values.sum(axis=-1, keepdims=True)

    # 1. Shrink the eigenvalues towards their mean.
    mean_odds = total(e) / k
    d = e - mean_odds
    shrinkage_factor = shrinkage(e, nu)[..., None]
    g = shrinkage_factor**2
    expected_odds = mean_odds + g * d

    # 2. Weight each eigenvector by the inverse of its total variance.
    w = 1 / (1 + a * expected_odds)

    # 3. Find the mean M. The weights were fitted to the same δ, so q is too small. The factor c
    # corrects for their response to the δ, through the eigenvalues and through g.
    q = total(w * e)
    sensitivity_to_g = _safe_ratio(total((w * d * expected_odds) ** 2), total(d**2))
    response_through_g = 4 * a * (1 - g) / nu * sensitivity_to_g
    c = 1 / (1 - a * g * q / nu) + (g > 0) * _safe_ratio(response_through_g, q)
    M = total(w) + a * q * c

    # 4. Match two moments to an F distribution.
    t = np.maximum(c**4 * unbiased_sum_of_squares(w * e, nu)[..., None], (q * c) ** 2 / k)
    numerator_df = M**2 / (total(w**2) + 2 * a * c**2 * total(w**2 * e) + a**2 * t)
    inverse_denominator_df = a**2 * t / (nu * M**2) + 1 / spectrum.complete_df
    with np.errstate(divide="ignore"):
        denominator_df = 1 / inverse_denominator_df
    D = total(w * spectrum.squares) / M
    return AdaptiveStatistic(
        D=D[..., 0],
        numerator_df=np.minimum(numerator_df, k)[..., 0],
        denominator_df=denominator_df[..., 0],
        r=mean_odds + shrinkage_factor * d,
    )


def _safe_ratio(numerator: Array, denominator: Array) -> Array:
    """Divide, taking 1 in place of a denominator that is not positive."""
    return numerator / np.where(denominator > 0, denominator, 1)
