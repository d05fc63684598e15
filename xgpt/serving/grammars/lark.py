"""Assembles a grammar in llguidance's dialect of Lark, from fixed texts, free text and grammars of other kinds."""

import json
import re
from collections.abc import Iterable, Mapping
from typing import Any

from xgpt.core.errors import InvalidRequest

MAX_GRAMMAR_CHARACTERS = 2**22  # of all parts together
ANY_TEXT = "TEXT"

# llguidance's lexer takes the longest match and never goes back. So a fixed text is cut where JSON's own tokens end,
# or it would hide a JSON answer that begins in the same way.
_LEXEME = re.compile(r'"[^"]*"|[{}\[\]]|[,:] |[^"{}\[\],:]+|.', re.DOTALL)


def quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def one_of(expressions: Iterable[str]) -> str:
    return "(" + " | ".join(expressions) + ")"


class LarkBuilder:
    """Returns an expression for each part of a grammar, and collects the rules and grammars that those refer to.

    `special_tokens` has the id of each marker that is a special token. No text of the grammar matches such a token.
    """

    def __init__(self, special_tokens: Mapping[str, int]) -> None:
        self._special_tokens = special_tokens
        alternatives = "|".join(map(re.escape, sorted(special_tokens, key=len, reverse=True)))
        self._special_pattern = re.compile(f"({alternatives or '(?!)'})")
        self._rules = [f"{ANY_TEXT}: /(?s:.*)/"]
        self._grammars: list[dict[str, Any]] = []
        self._characters = 0

    def _pieces(self, text: str) -> list[str]:
        """Cuts a text into special tokens and the texts between them."""
        return [piece for piece in self._special_pattern.split(text) if piece]

    def fixed(self, text: str) -> str:
        expressions = []
        for piece in self._pieces(text):
            if piece in self._special_tokens:
                expressions.append(f"<[{self._special_tokens[piece]}]>")
            else:
                expressions += map(quoted, _LEXEME.findall(piece))
        return " ".join(expressions)

    def rule(self, expression: str, *, is_lazy: bool = False) -> str:
        """Returns the name of a new rule. A lazy one ends at its first match, even where free text could go on."""
        name = f"rule{len(self._rules)}"
        self._rules.append(f"{name}{'[lazy]' if is_lazy else ''}: {expression}")
        return name

    def marker(self, text: str, *, after_any_text: bool = False) -> str:
        """Returns a marker that free text cannot swallow, in the form of a special token or spelled out."""
        lead = f"{ANY_TEXT} " if after_any_text else ""
        spelled_out = self.rule(lead + quoted(text), is_lazy=True)
        if not self._special_pattern.search(text):
            return spelled_out
        return one_of([lead + self.fixed(text), spelled_out]) if after_any_text else self.fixed(text)

    def embed(self, **grammar: Any) -> str:
        """Returns a reference to a grammar of its own, given as `json_schema` or as `lark_grammar`."""
        self._characters += len(json.dumps(grammar))
        if self._characters > MAX_GRAMMAR_CHARACTERS:
            raise InvalidRequest(f"the grammar has more than {MAX_GRAMMAR_CHARACTERS} characters, the limit")
        name = f"part{len(self._grammars)}"
        self._grammars.append({"name": name, **grammar})
        return f"@{name}"

    def build(self, start: str) -> str:
        """Returns the whole grammar, as llguidance's JSON."""
        lark = "\n".join([f"start: {start}", *self._rules])
        return json.dumps({"grammars": [{"lark_grammar": lark}, *self._grammars]})
