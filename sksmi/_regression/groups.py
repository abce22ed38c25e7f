"""Groups of columns that enter and leave a model together."""

import reprlib
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from typing import Any, Protocol

import pandas as pd
from pandas.api.types import is_hashable, is_list_like

from sksmi._formula.formula import Formula
from sksmi._options import as_list, is_integer, listing, suggestion
from sksmi._typing import Array, ColumnName, Columns

Grouping = Mapping[Any, Columns] | Sequence[Hashable] | Sequence[Columns] | Array | None
"""Groups as a user gives them: by name, as lists of columns, or as one label for each column."""
Groups = dict[ColumnName, list[ColumnName]]
Products = dict[ColumnName, tuple[ColumnName, ColumnName]]
"""The groups that are products, each with its two columns."""


class Named(Protocol):
    """Columns or terms, known by name."""

    @property
    def names(self) -> list[ColumnName]: ...

    def resolve(self, names: Columns, argument: str, /) -> list[ColumnName]: ...


def read_groups(groups: Grouping, X: Named) -> Groups:
    """Return every group's columns or terms, with the groups in the order of their first ones."""
    labels = _labels_from_mapping(_as_mapping(groups, X), X)
    members: Groups = {}
    for name in X.names:
        members.setdefault(labels.get(name, name), []).append(name)
    return members


def _as_mapping(groups: Grouping, X: Named) -> Mapping[ColumnName, Columns]:
    """Return any form of ``groups`` as a mapping from each group's name to its columns."""
    if groups is None:
        return {}
    if isinstance(groups, Mapping):
        return groups
    names = X.names
    if isinstance(groups, pd.Series) and set(groups.index) == set(names):
        groups = groups.loc[list(names)]  # its index says which column each label is for
    entries: Any = groups.tolist() if hasattr(groups, "tolist") else groups
    if is_list_like(entries):
        entries = list(entries)
        if len(entries) == len(names) and all(map(is_hashable, entries)):
            return _from_labels(entries, names)
        if any(map(is_list_like, entries)):
            return _from_lists(entries, X)
    raise ValueError(
        "The groups must map names to columns, be a list of lists of columns, or give one label "
        f"for each of the {len(names)} columns; got {reprlib.repr(groups)}. For groups of rows, "
        "give the device cov=SurveyDesign(cluster=...)."
    )


def _from_labels(labels: Sequence[Hashable], names: list[ColumnName]) -> Groups:
    members: Groups = {}
    for name, label in zip(names, labels, strict=True):
        members.setdefault(label, []).append(name)
    members.pop(None, None)
    return members


def _from_lists(lists: Sequence[Any], X: Named) -> Groups:
    """Number the lists from 0. A numbered column that is in no list becomes "x1" or the like."""
    members = [X.resolve(columns, "the groups") for columns in lists]
    ungrouped = set(X.names).difference(*members)
    alone: Groups = {f"x{name}": [name] for name in ungrouped if is_integer(name)}
    return {**dict(enumerate(members)), **alone}


def _labels_from_mapping(
    groups: Mapping[ColumnName, Any], X: Named
) -> dict[ColumnName, ColumnName]:
    """Invert a mapping from groups to their columns. Refuse empty and overlapping groups."""
    labels: dict[ColumnName, ColumnName] = {}
    for group, columns in groups.items():
        resolved = X.resolve(columns, f"group {group!r}")
        if not resolved:
            raise ValueError(f"Group {group!r} is empty. Give it columns, or remove it.")
        for name in resolved:
            if labels.setdefault(name, group) != group:
                raise ValueError(
                    f"Column {name!r} is in the groups {labels[name]!r} and {group!r}. Put it in "
                    "one. StepwiseSMISelector can tie the other to it with requires=."
                )
    names = set(X.names)
    for group in groups:
        if group in names and group not in labels:
            raise ValueError(
                f"Group {group!r} has the name of a column that is in no group. Rename the "
                "group, or add the column to it."
            )
    return labels


@dataclass(frozen=True)
class Constraints:
    groups: Groups
    keep: list[ColumnName]
    requires: dict[ColumnName, list[ColumnName]]
    products: Products = field(default_factory=dict)
    """In ``groups``, a product has all the columns of both its factors' groups."""

    def may_enter(self, chosen: list[ColumnName]) -> list[ColumnName]:
        present = set(chosen)
        return [
            group
            for group in self.groups
            if group not in present and present.issuperset(self.requires.get(group, ()))
        ]

    def may_leave(self, chosen: list[ColumnName]) -> list[ColumnName]:
        held = set(self.keep).union(*(self.requires.get(group, ()) for group in chosen))
        return [group for group in self.groups if group in chosen and group not in held]

    def columns(self, chosen: Iterable[ColumnName]) -> list[ColumnName]:
        return [column for group in chosen for column in self.groups[group]]


def hierarchy(groups: Groups, formula: Formula | None) -> dict[ColumnName, list[ColumnName]]:
    """Return the groups that each needs, because they hold main effects of its interactions."""
    if formula is None:
        return {}
    owner = {term: group for group, terms in groups.items() for term in terms}
    lower = {
        g: [owner[t] for term in terms for t in formula.lower_terms(term)]
        for g, terms in groups.items()
    }
    return {g: [need for need in dict.fromkeys(needs) if need != g] for g, needs in lower.items()}


def read_constraints(
    groups: Groups,
    keep: Columns,
    requires: Any,
    formula: Formula | None,
    products: Products,
    aliases: Mapping[ColumnName, ColumnName],
) -> Constraints:
    """Check ``keep`` and ``requires``. A column that is a group by itself keeps its ``aliases``."""
    known = {alias: name for alias, name in aliases.items() if groups.get(name) == [name]}
    known.update(zip(groups, groups, strict=True))
    group_of = {column: group for group, columns in groups.items() for column in columns}
    factors_of = {
        product: list(dict.fromkeys(group_of[column] for column in pair))
        for product, pair in products.items()
    }
    groups = groups | {
        product: [column for factor in factors for column in groups[factor]]
        for product, factors in factors_of.items()
    }

    def resolve(names: Any, argument: str) -> list[ColumnName]:
        """Return the distinct groups that one or several names stand for."""
        names = [known.get(name, name) for name in as_list(names)]
        if formula is not None:
            names = [n if n in groups else formula.resolve(n, argument)[0] for n in names]
        for name in names:
            if name not in groups:
                raise ValueError(
                    f"{name!r}, in {argument}, is not a group.{suggestion(name, groups)} "
                    f"The groups are {listing(groups)}."
                )
        return list(dict.fromkeys(names))

    if not isinstance(requires, Mapping | None):
        raise ValueError(
            "requires must map a group to those it needs, such as {'a:b': ['a', 'b']}; "
            f"got {requires!r}."
        )
    needs = {
        resolve([g], "requires")[0]: resolve(v, "requires") for g, v in (requires or {}).items()
    }
    for group, lower in hierarchy(groups, formula).items():
        needs[group] = [*needs.get(group, ()), *lower]
    # A product brings in its factors' columns, and so it requires what they require.
    for product, factors in factors_of.items():
        required = [need for factor in factors for need in needs.get(factor, ())]
        inherited = [need for need in required if need not in factors]
        needs[product] = [*needs.get(product, ()), *inherited]
    try:
        TopologicalSorter(needs).prepare()
    except CycleError as error:
        raise ValueError(
            f"requires has a cycle ({listing(error.args[1])}), so those groups could never enter. "
            "Make them one group."
        ) from None
    kept = [] if keep is None else resolve(keep, "keep")
    for group in kept:
        if lacking := [need for need in needs.get(group, ()) if need not in kept]:
            raise ValueError(
                f"{group!r} is kept but requires {listing(lacking)}. Add those to keep."
            )
    return Constraints(groups, kept, needs, products)
