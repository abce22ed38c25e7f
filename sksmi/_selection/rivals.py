"""The groups that a search left out, and that could take the place of a chosen one."""

from sksmi._regression.groups import Groups
from sksmi._regression.term_tester import TermTester
from sksmi._typing import ColumnName

Rivals = dict[ColumnName, dict[ColumnName, bool]]
"""For each chosen group its rivals, each with whether the group is a mere copy of it."""
_CLOSE = 0.4
"""A less correlated group is no likely source of another's effect, however weak that effect is."""
_LEVEL = 0.01
"""A group that is so significant beside another is more than its stand-in."""


def find_rivals(tester: TermTester, chosen: list[ColumnName], needs: Groups) -> Rivals:
    """Return each chosen group's rivals, the most correlated first.

    A rival is correlated with the group, given the other chosen ones, and beside it the group is
    not significant. ``needs`` is the hierarchy: a group cannot replace one that it needs, and
    each is judged without those that need it.
    """
    rivals: Rivals = {}
    close: dict[ColumnName, list[ColumnName]] = {}
    models: dict[tuple[ColumnName, ...], list[ColumnName]] = {}
    for group in chosen:
        model = tuple(other for other in chosen if group not in needs.get(other, ()))
        models.setdefault(model, []).append(group)
    for model, groups in models.items():
        contests: Groups = {}
        for group, others in tester.correlated(list(model), groups, _CLOSE).items():
            present = set(model) - {group}
            close[group] = [
                other
                for other in others
                if other not in chosen and present.issuperset(needs.get(other, ()))
            ]
            rivals[group] = {}
            for other in close[group]:
                contests.setdefault(other, []).append(group)
        for other, contested in contests.items():
            weak = tester.weak_beside(list(model), other, contested, _LEVEL)
            for group, is_copy in weak.items():
                rivals[group][other] = is_copy
    return {g: {k: rivals[g][k] for k in close[g] if k in rivals[g]} for g in chosen}
