"""The groups that a search left out, but for which a chosen one may only stand in.

If half of the rows miss a real group and choose its neighbour, that neighbour is significant in
the other half too, unless the real one is in the model there.
"""

from sksmi._regression.groups import Groups
from sksmi._regression.term_tester import TermTester
from sksmi._typing import ColumnName

_CLOSE, _SAME, _MOST = 0.4, 0.9999, 4
"""A group's rivals are the few that are most correlated with it, between these limits."""
_LEVEL = 0.05
"""Keeping every rival would be as safe, and in the studies costs half of the power."""


def open_rivals(tester: TermTester, chosen: list[ColumnName], needs: Groups) -> list[ColumnName]:
    """Return the rivals of those chosen groups that are not significant beside them.

    ``needs`` is the hierarchy: a main effect and its interaction are no rivals.
    """
    rivals = {}
    for group, closeness in tester.correlations(chosen).items():
        close = [
            other
            for other, r in closeness.items()
            if _CLOSE < r < _SAME
            and other not in chosen
            and set(needs.get(other, ())) <= set(chosen) - {group}
        ]
        if close:
            rivals[group] = sorted(close, key=lambda other: -closeness[other])[:_MOST]
    if not rivals:
        return []

    def of(groups: list[ColumnName]) -> list[ColumnName]:
        return list(dict.fromkeys(other for group in groups for other in rivals[group]))

    return of(tester.weak([*chosen, *of(list(rivals))], list(rivals), _LEVEL))
