"""The record of a fit in format 2, which eivreg 0.2.0 wrote, put in the present form."""

from typing import Any


def upgraded(fit: dict[str, Any]) -> dict[str, Any]:
    answers = {name: _answer(fit[name]) for name in ("answer", "least_squares") if name in fit}
    return fit | answers


def _answer(old: dict[str, Any]) -> dict[str, Any]:
    rest = dict(old)
    linear = {"scale": rest.pop("scale"), "rsquared": rest.pop("rsquared"), **rest.pop("implied")}
    return {**rest, "linear": linear}
