"""The groups that a search left out, and that could take the place of a chosen one."""

from sksmi._regression.correlations import Correlations
from sksmi._regression.groups import Groups
from sksmi._regression.term_tester import TermTester, models_without_dependents
from sksmi._typing import ColumnName

Rivals = dict[ColumnName, dict[ColumnName, bool]]
"""For each chosen group its rivals. True marks a rival that spans the group's columns."""
_CLOSE = 0.4
"""A less correlated group is no likely source of another's effect, however weak that effect is."""
_LEVEL = 0.01
"""A group that is significant at this level beside another is no mere proxy for that one."""


def find_rivals(tester: TermTester, chosen: list[ColumnName], needs: Groups) -> Rivals:
    """Return each chosen group's rivals, the most correlated first.

    A rival is correlated with the group, given the other chosen ones, and beside it the group is
    not significant. ``needs`` is the hierarchy: a group cannot replace one that it needs, and
    each is judged without those that need it.
    """
    rivals: Rivals = {}
    for model, groups in models_without_dependents(chosen, needs).items():
        model_columns = [column for group in model for column in tester.columns[group]]
        correlations = Correlations(tester.data.models.rows, tester.columns, model_columns)
        challengers: Groups = {}
        challenged: Groups = {}
        for group in groups:
            rest = set(model) - {group}
            challengers[group] = [
                other
                for other in correlations.above(group, _CLOSE)
                if other not in chosen and rest.issuperset(needs.get(other, ()))
            ]
            for other in challengers[group]:
                challenged.setdefault(other, []).append(group)

        # One model with a challenger in it serves all the groups that it challenges.
        displaced = {
            other: tester.insignificant_beside(list(model), other, contested, _LEVEL)
            for other, contested in challenged.items()
        }
        for group, others in challengers.items():
            rivals[group] = {
                other: displaced[other][group] for other in others if group in displaced[other]
            }
    return {group: rivals[group] for group in chosen}
