"""A Pygments lexer. Its rules are those of the TextMate grammar, so the two cannot drift apart."""

from __future__ import annotations

import json
from typing import Any, ClassVar

from pygments import token
from pygments.lexer import RegexLexer

from epidsl.storage import bundled

_BY_SCOPE = {
    "comment": token.Comment.Single,
    "string": token.String,
    "entity": token.Name.Label,
    "storage": token.Keyword.Declaration,
    "support": token.Name.Builtin,
    "keyword.operator": token.Operator,
    "keyword": token.Keyword,
    "variable.language": token.Name.Builtin.Pseudo,
    "variable": token.Name,
    "constant": token.Number,
    "punctuation": token.Punctuation,
}


def _rules() -> list[tuple[str, Any]]:
    grammar = json.loads((bundled("grammars") / "epi.tmLanguage.json").read_bytes())
    rules = [
        (
            rule["match"],
            next(kind for scope, kind in _BY_SCOPE.items() if rule["name"].startswith(scope)),
        )
        for rule in grammar["patterns"]
    ]
    return [*rules, (r"[\u0300-\u036f]", token.Name), (r"[\s\u200b]", token.Whitespace)]


class EpiLexer(RegexLexer):  # type: ignore[misc]
    name = "epidsl"
    aliases: ClassVar[list[str]] = ["epi", "epidsl"]
    filenames: ClassVar[list[str]] = ["*.epi"]
    tokens: ClassVar[dict[str, Any]] = {"root": _rules()}
