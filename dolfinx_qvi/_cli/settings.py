"""The values of --set."""

import argparse
import ast
from contextlib import suppress
from typing import Any

_TRUTHS = {"true": True, "false": False}
_SWITCHES = _TRUTHS | {"yes": True, "no": False, "on": True, "off": False}


def setting(text: str) -> tuple[str, Any]:
    """The name, and a number, a literal of Python, or else the text."""
    name, equals, value = (part.strip() for part in text.partition("="))
    if not equals or not name.isidentifier():
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, not {text!r}")
    return name, _literal(value)


def interpreted(name: str, value: Any, default: object) -> Any:
    """Text as true, false or a list, unless the parameter's default shows that it wants text."""
    if not isinstance(value, str) or isinstance(default, str):
        return value
    words = _SWITCHES if isinstance(default, bool) else _TRUTHS
    if value.lower() in words:
        return words[value.lower()]
    if isinstance(default, list | tuple) and not value.startswith(("[", "(")):
        value = f"[{value}]"
    if value.startswith(("[", "(")):
        try:
            return ast.literal_eval(_Words().visit(ast.parse(value, mode="eval")))
        except (ValueError, SyntaxError, TypeError):
            raise ValueError(f"--set {name}: {value} is no list such as [1,2.5,true]") from None
    return value


def _literal(text: str) -> Any:
    for convert in (int, float, ast.literal_eval):
        with suppress(ValueError, SyntaxError, TypeError):
            return convert(text)
    return text


class _Words(ast.NodeTransformer):
    """Gives each bare word in a list its value. A shell has removed any quotes."""

    def visit_Name(self, node: ast.Name) -> ast.Constant:
        return ast.Constant(_TRUTHS.get(node.id.lower(), _literal(node.id)))
