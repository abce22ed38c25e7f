"""Groups of columns that enter and leave a model together."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from typing import Any, Protocol

import numpy as np
import pandas as pd

from sksmi._formula.formula import Formula
from sksmi._options import listing, suggestion
from sksmi._typing import Array, ColumnName, Columns

Grouping = Mapping[Any, Columns] | Sequence[Hashable] | Array | None
"""Groups as a user gives them: by name, or one label for each column."""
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
    names = X.names
    if groups is None or isinstance(groups, Mapping):
        labels = _labels_from_mapping(groups or {}, X)
    elif (
        isinstance(groups, str)
        or np.ndim(np.asarray(groups, dtype=object)) != 1
        or len(groups) != len(names)
    ):
        raise ValueError(
            f"groups must map names to columns, or give one label for each of the {len(names)} "
            f"columns; got {groups!r}."
        )
    else:
        if isinstance(groups, pd.Series) and set(groups.index) == set(names):
            groups = groups.loc[list(names)]  # its index says which column each label is for
        given = groups.tolist() if hasattr(groups, "tolist") else groups
        members: Groups = {}
        for name, label in zip(names, given, strict=True):
            if not isinstance(label, Hashable):
                raise ValueError(
                    f"A group label cannot be {label!r}. Map names to columns instead."
                )
            if label is not None:
                members.setdefault(label, []).append(name)
        labels = _labels_from_mapping(members, X)
    found: Groups = {}
    for name in names:
        found.setdefault(labels.get(name, name), []).append(name)
    return found


def _labels_from_mapping(
    groups: Mapping[ColumnName, Any], X: Named
) -> dict[ColumnName, ColumnName]:
    labels: dict[ColumnName, ColumnName] = {}
    for group, columns in groups.items():
        resolved = X.resolve(columns, f"group {group!r}")
        if not resolved:
            raise ValueError(f"Group {group!r} is empty. Give it columns, or remove it.")
        for name in resolved:
            if labels.setdefault(name, group) != group:
                raise ValueError(
                    f"Column {name!r} is in the groups {labels[name]!r} and {group!r}. Put it in "
                    "one, and use requires= to tie the other to it."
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
    groups: Groups, keep: Columns, requires: Any, formula: Formula | None, products: Products
) -> Constraints:
    owner = {column: group for group, own in groups.items() for column in own}
    factors = {name: list(dict.fromkeys(owner[c] for c in pair)) for name, pair in products.items()}
    groups = groups | {name: [c for g in own for c in groups[g]] for name, own in factors.items()}

    def resolve(names: Any, argument: str) -> list[ColumnName]:
        names = (
            [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
        )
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
    for name, own in factors.items():  # a product brings in its columns, and so what they require
        if inherited := [need for g in own for need in needs.get(g, ()) if need not in own]:
            needs[name] = [*needs.get(name, ()), *inherited]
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
