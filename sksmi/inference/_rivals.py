"""The groups that a search left out, but for which a chosen one may only stand in.

If half of the rows miss a real group and choose its neighbour, that neighbour is significant in
the other half too, unless the real one is in the model there.
"""

from sksmi._regression.groups import Groups
from sksmi._regression.term_tester import TermTester
from sksmi._selection.rivals import find_rivals
from sksmi._typing import ColumnName

_MOST = 4
"""Each group is tested beside its closest rivals alone, or a wide block would use up the rows."""


def open_rivals(tester: TermTester, chosen: list[ColumnName], needs: Groups) -> list[ColumnName]:
    """Return the rivals that a test of the chosen groups must allow for.

    A duplicate of a group is not among them, since beside it the group could not be tested.
    """
    closest = []
    for rivals in find_rivals(tester, chosen, needs).values():
        closest += [rival for rival, is_duplicate in rivals.items() if not is_duplicate][:_MOST]
    return list(dict.fromkeys(closest))
