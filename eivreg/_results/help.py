"""The list of methods and options in the help of `fit`, made from their declarations."""

import inspect
import textwrap
from collections.abc import Callable, Sequence

from eivreg._engine.method import Method


def list_methods(fit: Callable[..., object], table: Sequence[Method]) -> None:
    """Put the methods and their options into the docstring."""

    def wrapped(text: str, first: str, later: str) -> str:
        return textwrap.fill(text, 92, initial_indent=first, subsequent_indent=later)

    methods = []
    for method in table:
        names = ", ".join(f'``"{name}"``' for name in (method.name, *method.aliases))
        takes = f" ({', '.join(method.option_names)})" if method.options else ""
        formula = inspect.cleandoc(method.estimator.__doc__ or "").partition("\n\n")[0]
        methods.append(wrapped(f"{names}{takes}: {formula}", "    - ", "      "))
    options = {option.name: option.help for method in table for option in method.options}
    entries = [f"{name}\n{wrapped(text, '    ', '    ')}" for name, text in options.items()]
    text = inspect.cleandoc(fit.__doc__ or "").replace("{methods}", "\n".join(methods))
    fit.__doc__ = text.replace("{options}", "\n".join(entries))
