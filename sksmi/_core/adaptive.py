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
mean Hessian and copy l's gradient. LikelihoodRatio scales z so that its squared length is the full
stack's statistic over m, and Score does it all at the null fit. A linear model takes Wald's, with
the mean of the copies' own residual variances. For any other device, the statistics of pairs of
copies give the distances between the δ, and those of single copies each z·δₗ. Then z's coordinates
are taken from the largest eigenvalue down, until their squares reach the full stack's statistic
over m; the last direction gets any that is left.

Arrays may have leading axes, one entry for each of several tests with the same k.
"""

from dataclasses import dataclass

import numpy as np

from sksmi._core.odds import centred_products, shrinkage, unbiased_sum_of_squares
from sksmi._typing import Array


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

    @classmethod
    def of(cls, z: Array, deviations: Array, complete_df: float = np.inf) -> "Spectrum":
        """Take z of shape (k,), and the δ of shape (m, k)."""
        m = deviations.shape[-2]
        between = deviations.swapaxes(-1, -2) @ deviations / max(m - 1, 1)
        values, vectors = np.linalg.eigh(between)
        squares = np.einsum("...j,...jk->...k", z, vectors) ** 2
        odds = np.where(values > _NO_ODDS, values, 0)
        return cls(odds[..., ::-1], squares[..., ::-1], np.sum(deviations**2, axis=-1), complete_df)

    @classmethod
    def from_pairs(cls, pair_matrix: Array, singles: Array, full: float, k: int) -> "Spectrum":
        """Take a device's T for all pairs, its statistic on each copy, and that on all of them."""
        m, products = len(singles), centred_products(pair_matrix)
        values, vectors = np.linalg.eigh(products)
        rank = min(k, np.sum(values > _NO_ODDS * (m - 1) + _ROUNDING * singles.max()))
        values, vectors = values[::-1][:rank], vectors[:, ::-1][:, :rank]
        odds, squares, total = np.zeros(k), np.zeros(k), max(full, 0) / m
        odds[:rank] = values / (m - 1)
        # A copy's statistic is |z + δ|², which gives z·δ up to a constant that centring removes.
        squares[:rank] = ((singles - np.diag(products)) @ vectors / 2) ** 2 / values
        # Small eigenvalues make these unstable, so the large ones are served first.
        reached = np.minimum(np.cumsum(squares), total)
        reached[-1] = total
        return cls(odds, np.diff(reached, prepend=0), np.maximum(np.diag(products), 0))


_NO_ODDS, _ROUNDING = 1e-12, 1e-11
"""Odds below the first are rounding, as is this share of a statistic in a difference of them."""


@dataclass(frozen=True)
class AdaptiveStatistic:
    D: Array
    numerator_df: Array
    denominator_df: Array
    r: Array


def adaptive_statistic(spectrum: Spectrum) -> AdaptiveStatistic:
    e, m, k = spectrum.odds, spectrum.distances.shape[-1], spectrum.odds.shape[-1]
    nu, a = max(m - 1, 1), 1 + 1 / m

    def total(values: Array) -> Array:
        return values.sum(axis=-1, keepdims=True)

    mean = total(e) / k
    spread, factor = e - mean, shrinkage(e, nu)[..., None]
    g = factor**2
    expected = mean + g * spread  # the odds to expect along each eigenvector
    w = 1 / (1 + a * expected)
    q = total(w * e)
    # The weights were fitted to the same δ, so q is too small. c restores what leaving one copy
    # out would give: through the eigenvalues themselves, and through g.
    through_g = 4 * a * (1 - g) / nu * _ratio(total((w * spread * expected) ** 2), total(spread**2))
    c = 1 / (1 - a * g * q / nu) + (g > 0) * _ratio(through_g, q)
    M = total(w) + a * q * c
    t = np.maximum(c**4 * unbiased_sum_of_squares(w * e, nu)[..., None], (q * c) ** 2 / k)
    numerator_df = M**2 / (total(w**2) + 2 * a * c**2 * total(w**2 * e) + a**2 * t)
    noise = a**2 * t / (nu * M**2) + 1 / spectrum.complete_df
    with np.errstate(divide="ignore"):
        denominator_df = 1 / noise
    D = total(w * spectrum.squares) / M
    return AdaptiveStatistic(
        D[..., 0],
        np.minimum(numerator_df, k)[..., 0],
        denominator_df[..., 0],
        mean + factor * spread,
    )


def _ratio(numerator: Array, denominator: Array) -> Array:
    return numerator / np.where(denominator > 0, denominator, 1)
