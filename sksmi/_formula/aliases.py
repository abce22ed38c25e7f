"""Hide names and strings from the parsers, which would split, normalise or run them."""

import ast
import re
from collections.abc import Iterable
from keyword import iskeyword

_STRING = r"""[rRuU]?(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')"""
_QUOTED = rf"`(?P<ticked>[^`]*)`|Q\(\s*(?P<called>{_STRING})\s*\)|(?P<string>{_STRING})"
_SYNTAX = r"%\s*in\s*%|=\s*(?:True|False|None)\b"
"""Here a keyword is no column, whatever the columns are called."""
_LETTER = r"(?:\w|[^\x00-\x7f\s])"
_BARE = re.compile(rf"(?![\d.]+(e\d*)?$)(?:{_LETTER}|\.)+")
"""What a formula takes for one name without backticks."""
_ALIAS = re.compile(r"_alias\d+_")
_MODULES = ("np.", "contr.")


def quoted(name: str) -> str:
    """Return a column's name as a formula writes it for a term of its own."""
    if name.isidentifier():
        return name
    return f"Q({name!r})" if "`" in name else f"`{name}`"


def _is_plain(name: str) -> bool:
    return name.isidentifier() and not iskeyword(name)


class Aliases:
    """A formula's text, with an alias for each string, and each name that Python would misread."""

    def __init__(self, text: str, columns: Iterable[str] = ()) -> None:
        self.strings: dict[str, str] = {}
        self._names: dict[str, str] = {}
        self._spellings: dict[str, str] = {}
        self._by_name: dict[str, str] = {}
        odd = [c for c in columns if not _is_plain(c) and c in text and _BARE.fullmatch(c)]
        bare = "|".join(map(re.escape, sorted(odd, key=len, reverse=True))) or "(?!)"
        words = rf"(?<!\.)(?P<bare>{bare})(?!{_LETTER}|\s*\()|(?P<word>{_LETTER}+)"
        self.code = re.sub(f"{_QUOTED}|(?P<syntax>{_SYNTAX})|{words}", self._replace, text)

    def _replace(self, match: re.Match[str]) -> str:
        spelling, alias = match[0], f"_alias{len(self._spellings)}_"
        if match["syntax"] or (
            match["word"] and spelling.isascii() and not _ALIAS.search(spelling)
        ):
            return spelling
        if match["string"]:
            self.strings[alias] = ast.literal_eval(spelling)
        else:
            name = match["bare"] or match["word"] or match["ticked"]
            name = name or ast.literal_eval(match["called"] or "''")
            if name + match.string[match.end() : match.end() + 1] not in _MODULES:
                alias = self._by_name.setdefault(name, alias)
                spelling = name if _is_plain(name) else spelling
            self._names[alias] = name
        if self._spellings.get(alias) in (None, self._names.get(alias)):  # quotes outrank none
            self._spellings[alias] = spelling
        return alias

    def name(self, code: str) -> str:
        """Return the name of the column for which a word of the code stands."""
        return _ALIAS.sub(lambda alias: self._names.get(alias[0], self.written(alias[0])), code)

    def written(self, code: str, *, standard_quotes: bool = False) -> str:
        """Return a piece of the code as the formula writes it."""

        def spelling(alias: re.Match[str]) -> str:
            if standard_quotes and alias[0] in self.strings:
                return repr(self.strings[alias[0]])
            return self._spellings.get(alias[0], alias[0])

        return _ALIAS.sub(spelling, code)
