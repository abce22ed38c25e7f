"""The p-value that a group must reach to enter or to stay."""

from dataclasses import dataclass

from sksmi._options import check_option, check_probability

_DECISIVE = 1e-3
"""A p-value this far below a threshold passes it, whatever the odds or the classical test."""


@dataclass(frozen=True)
class Levels:
    alpha: float
    alpha_remove: float
    controls_fdr: bool

    def to_enter(self, rank: int, candidates: int) -> float:
        """Return the threshold for the group that enters as the ``rank``-th, counted from 1."""
        if not self.controls_fdr:
            return self.alpha
        return self.alpha * rank / (candidates + 1 - rank * (1 - self.alpha))  # Benjamini, Gavrilov

    def to_stay_untested(self, threshold: float) -> float:
        """Return a Wald p-value so small that no other test could miss ``threshold``."""
        return _DECISIVE * threshold

    def decisive(self, candidates: int) -> float:
        """Return a p-value so small that biased odds could not change the decision."""
        return _DECISIVE * min(self.to_enter(1, candidates), self.alpha_remove)


def read_levels(
    alpha: float, alpha_remove: float | None, control: str | None, direction: str
) -> Levels:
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
    return Levels(alpha, alpha_remove, control == "fdr")
