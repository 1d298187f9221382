"""The list of methods and options in `help(EIV.fit)`, made from their declarations."""

import inspect
import textwrap

from eivreg._estimators.table import TABLE


def describe_methods() -> tuple[str, str]:
    """The methods and their options, as the docstring of `EIV.fit` lists them."""

    def wrapped(text: str, first: str, later: str) -> str:
        return textwrap.fill(text, 92, initial_indent=first, subsequent_indent=later)

    methods = []
    for method in TABLE:
        names = ", ".join(f'``"{name}"``' for name in (method.name, *method.aliases))
        takes = f" ({', '.join(method.option_names)})" if method.options else ""
        formula = inspect.cleandoc(method.estimator.__doc__ or "").partition("\n\n")[0]
        methods.append(wrapped(f"{names}{takes}: {formula}", "    - ", "      "))
    options = {option.name: option.help for method in TABLE for option in method.options}
    entries = [f"{name}\n{wrapped(text, '    ', '    ')}" for name, text in options.items()]
    return "\n".join(methods), "\n".join(entries)
