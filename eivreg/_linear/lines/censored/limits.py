"""Which readings are only limits."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from eivreg._data.rows.blocks import Rows
from eivreg._data.rows.layout import ONES, RESPONSE
from eivreg._data.sample.sample import Request, Requests, Sample
from eivreg._data.sample.screening import evaluate
from eivreg._data.table.dtypes import as_flags, is_missing
from eivreg._data.table.names import locate
from eivreg._engine.method import Option, Options
from eivreg._engine.options import read_errors
from eivreg._errors.description import DESCRIPTIONS
from eivreg._exceptions import EIVError, SpecificationError
from eivreg._linear.lines.points import LinePoints, require_error_bars
from eivreg._types import Array

# So many controls are allowed however few the rows are.
_CONTROLS_ALWAYS_ALLOWED = 10
# Most of the limited rows may be dropped only if this share of the others is too.
_MIN_SHARE_OF_OTHERS = 0.2
OPTIONS = (
    Option(
        "upper_limits",
        "By variable, a boolean for each row: True where the value is a limit that the reading lay "
        "below, as for a nondetect.",
    ),
    Option("lower_limits", "The same, where the reading lay above the value."),
)


def read(options: Options, sample: Sample, requests: Requests) -> Options:
    layout = sample.layout
    if len(layout.mismeasured) != 1:
        raise SpecificationError(
            f"method='censored' takes one mismeasured regressor, and the model has "
            f"{len(layout.mismeasured)}. Write one before the bar, and the exact ones in exog()."
        )
    if layout.is_demeaned or ONES not in layout.error_free:
        raise SpecificationError(
            "method='censored' needs an intercept, and cannot take absorb(), since limits cannot "
            "be demeaned. Put a factor with large levels in exog() as C(name)."
        )
    if sample.has_many_controls and len(layout.error_free) > _CONTROLS_ALWAYS_ALLOWED:
        raise SpecificationError(
            f"method='censored' cannot take {len(layout.error_free):,} error-free columns on so "
            "few rows: with more than the root of n, a likelihood is biased. Merge a factor's "
            "levels."
        )
    names, flags = layout.named((*layout.mismeasured, RESPONSE)), {}
    if not layout.replicated and all(options.get(name) is None for name in DESCRIPTIONS):
        if layout.instruments or layout.lewbel or layout.validated:
            raise SpecificationError(
                "method='censored' cannot learn x's error from iv() or validated(). Give it as "
                "error_sd, or leave those out if x is exact."
            )
        options = {**options, "error_sd": 0}
    errors = read_errors(options, sample, requests)["errors"]
    require_error_bars("censored", errors, "limits hide what those are estimated from")
    bars = list(requests.values())
    for option, sign in zip(OPTIONS, (1, -1), strict=True):
        if (given := options.get(option.name)) is None:
            continue
        if not isinstance(given, Mapping):
            raise SpecificationError(
                f"{option.name} must say which variable is limited, as in "
                f"{option.name}={{{names[1]!r}: 'nondetect'}}."
            )
        for name, value in given.items():
            j = locate(name, names, option.name, "x or y")
            flags[j, sign] = key = f"{option.name}[{names[j]!r}]"
            requests[key] = Request(value, "flag")
            _require_values(sample, j, key, requests[key], bars)
    return {"errors": errors, "flags": flags}


def _require_values(given: Sample, j: int, key: str, marks: Request, bars: list[Request]) -> None:
    """Refuse missing values that would drop mostly the censored rows, which would bias the line."""
    sample = given.in_memory("method='censored'")
    table, formula, positions = sample.table, sample.recipe.formula, sample.rows.positions
    flags = as_flags(table.per_row(marks.value, key), key)
    is_flagged, is_dropped = flags == 1, np.full(len(table), positions is not None)
    is_dropped[slice(0) if positions is None else positions] = False
    if count := np.count_nonzero(np.isnan(flags) & ~is_dropped):
        raise EIVError(
            f"{key} must be boolean, but it is missing in {count:,} row(s). If those are measured, "
            "fill it in with False; otherwise drop them."
        )
    factors = (formula.mismeasured[0], (formula.response,))[j]
    known = evaluate(factors, table, sample.recipe.scope, learn=False).keep
    lacking = [("value", None if known is None else ~known)]
    lacking += [("error bar", is_missing(table.per_row(each.value, key), key)) for each in bars]
    for what, is_lacking in lacking:
        if is_lacking is not None and (count := np.count_nonzero(is_flagged & is_lacking)):
            raise EIVError(
                f"{count:,} row(s) that {key} marks have no {what}, and to drop them would bias "
                "the line. Give each its limit as the value, and the error bar that a reading "
                "would have had."
            )
    count, of_others = np.count_nonzero(is_flagged & is_dropped), is_dropped[flags == 0]
    if (
        count > max(2, is_flagged.sum() / 2)
        and len(of_others)
        and of_others.mean() < _MIN_SHARE_OF_OTHERS
    ):
        raise EIVError(
            f"{count:,} of the rows that {key} marks lack another value, which the measured rows "
            "have, and to drop them would bias the line. Fill those values in."
        )


def signs_of(rows: Rows, flags: Mapping[tuple[int, int], str], names: list[str]) -> Array:
    signs = np.zeros((2, rows.nobs))
    for (j, sign), key in flags.items():
        if count := np.count_nonzero(signs[j] * rows.extras[key]):
            raise EIVError(
                f"In {count:,} row(s) {names[j]!r} is both an upper and a lower limit. A value can "
                "be only one of them: check the flags."
            )
        signs[j] += sign * rows.extras[key]
    return signs


class Limits(NamedTuple):
    """The points of a censored fit, and which of their values are limits."""

    points: LinePoints
    # The names of x and y.
    names: list[str]
    # For x and y in each row: 1 for an upper limit, -1 for a lower one, and 0 for a reading.
    signs: Array
    # The means of z, z^2, z^3 and z^4 in each row, where z is y's normal score given x.
    moments: Array
