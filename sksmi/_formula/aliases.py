"""Hide names and strings from the parsers, which would split, normalise or run them."""

import ast
import re
from collections.abc import Iterable
from keyword import iskeyword

_STRING = r"""[rRuU]?(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')"""
_QUOTED = rf"`[^`]*`|Q\(\s*(?P<called>{_STRING})\s*\)|(?P<string>{_STRING})"
"""A name in backticks, a name in Q(), or a string literal."""
_SYNTAX = r"%\s*in\s*%|=\s*(?:True|False|None)\b"
"""Places where a keyword is syntax, even if a column has its name."""
_LETTER = r"(?:\w|[^\x00-\x7f\s])"
_BARE_NAME = re.compile(rf"(?![\d.]+(e\d*)?$)(?:{_LETTER}|\.)+")
"""A name that needs no backticks: letters, digits and dots that do not spell a number."""
_ALIAS = re.compile(r"_alias\d+_")
_MODULES = ("np.", "contr.")


def quoted(name: str) -> str:
    """Return a column's name with the quotes that it needs in a formula."""
    if name.isidentifier():
        return name
    return f"Q({name!r})" if "`" in name else f"`{name}`"


def _is_python_name(name: str) -> bool:
    return name.isidentifier() and not iskeyword(name)


class Aliases:
    """A formula's text, with an alias for each string and each name that Python would misread.

    For example, ``code`` is ``"np.log(_alias0_)"`` for the text ``"np.log(wt.loss)"``.
    """

    def __init__(self, text: str, columns: Iterable[str] = ()) -> None:
        self.strings: dict[str, str] = {}
        """The value of each string literal, by its alias."""
        self._name_of_alias: dict[str, str] = {}
        self._spelling_of_alias: dict[str, str] = {}
        self._alias_of_name: dict[str, str] = {}
        bare_names = [
            name
            for name in columns
            if not _is_python_name(name) and name in text and _BARE_NAME.fullmatch(name)
        ]
        # The longest name is tried first. Without any, the pattern (?!) matches nothing.
        bare = "|".join(map(re.escape, sorted(bare_names, key=len, reverse=True))) or "(?!)"
        words = rf"(?<!\.)(?P<bare>{bare})(?!{_LETTER}|\s*\()|(?P<word>{_LETTER}+)"
        self.code = re.sub(f"{_QUOTED}|(?P<syntax>{_SYNTAX})|{words}", self._replace, text)

    def _replace(self, match: re.Match[str]) -> str:
        """Return the alias of a matched name or string, or the match itself if it needs none."""
        spelling = match[0]
        is_safe_word = match["word"] and spelling.isascii() and not _ALIAS.search(spelling)
        if match["syntax"] or is_safe_word:
            return spelling
        alias = f"_alias{len(self._spelling_of_alias)}_"
        if match["string"]:
            self.strings[alias] = ast.literal_eval(spelling)
        else:
            name = ast.literal_eval(match["called"]) if match["called"] else spelling.strip("`")
            next_character = match.string[match.end() : match.end() + 1]
            if name + next_character not in _MODULES:
                alias = self._alias_of_name.setdefault(name, alias)
                spelling = name if _is_python_name(name) else spelling
            self._name_of_alias[alias] = name
        # If a name is written both with and without quotes, the quoted spelling is kept.
        if self._spelling_of_alias.get(alias) in (None, self._name_of_alias.get(alias)):
            self._spelling_of_alias[alias] = spelling
        return alias

    def name(self, code: str) -> str:
        """Return the name of the column for which a word of the code stands."""
        names = self._name_of_alias
        return _ALIAS.sub(lambda alias: names.get(alias[0], self.written(alias[0])), code)

    def written(self, code: str, *, standard_quotes: bool = False) -> str:
        """Return a piece of the code as the formula writes it.

        With ``standard_quotes``, strings are quoted as `repr` quotes them.
        """

        def spelling(alias: re.Match[str]) -> str:
            if standard_quotes and alias[0] in self.strings:
                return repr(self.strings[alias[0]])
            return self._spelling_of_alias.get(alias[0], alias[0])

        return _ALIAS.sub(spelling, code)
