"""The p-value that a group must reach to enter or to stay."""

from dataclasses import dataclass

from sksmi._options import check_option, check_probability
from sksmi.exceptions import SMIWarning

_DECISIVE = 1e-3
"""A p-value this far below a threshold passes it, whatever the odds of missing information."""
_MANY_FALSE = 2
"""So many false products would bring in as many columns as a typical selection has."""


@dataclass(frozen=True)
class SignificanceLevels:
    """The direction of a search, and its significance levels."""

    direction: str
    alpha: float
    alpha_remove: float
    controls_fdr: bool

    def to_enter(self, rank: int, n_candidates: int) -> float:
        """Return the threshold for the group that enters as the ``rank``-th, counted from 1.

        Those for the false discovery rate are from Benjamini and Gavrilov (2009).
        """
        if not self.controls_fdr:
            return self.alpha
        return self.alpha * rank / (n_candidates + 1 - rank * (1 - self.alpha))

    def decisive(self, n_candidates: int) -> float:
        """Return a p-value so small that biased odds could not change any decision."""
        return _DECISIVE * min(self.to_enter(1, n_candidates), self.alpha_remove)

    def check_products(self, n_products: int) -> list[SMIWarning]:
        """Warn if many of the products of ``nonlinear=True`` would enter by chance."""
        n_false = self.alpha * n_products
        if self.controls_fdr or n_false < _MANY_FALSE:
            return []
        message = (
            f"At alpha={self.alpha}, about {n_false:.0f} of the {n_products:,} products pass by "
            "chance, and each selects two columns. Use control='fdr', or a smaller alpha."
        )
        return [SMIWarning(message)]


def read_levels(
    alpha: float, alpha_remove: float | None, control: str | None, direction: str
) -> SignificanceLevels:
    """Check the selector's parameters of these names."""
    check_option("direction", direction, ("forward", "backward", "both"))
    check_probability("alpha", alpha, allow_one=True)
    if control is not None:
        check_option("control", control, ("fdr",))
        if direction != "forward" or alpha_remove is not None:
            option = "alpha_remove" if direction == "forward" else f"direction={direction!r}"
            raise ValueError(
                f"control='fdr' holds for a forward search at its own levels, so {option} would "
                "void it. Use direction='forward', and leave alpha_remove=None."
            )
    alpha_remove = alpha if alpha_remove is None else alpha_remove
    check_probability("alpha_remove", alpha_remove, allow_one=True)
    return SignificanceLevels(direction, alpha, alpha_remove, control == "fdr")
