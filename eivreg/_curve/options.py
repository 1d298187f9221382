"""The errors of a curve's points. The column that they name is its mismeasured regressor."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from eivreg._arguments import quoted
from eivreg._curve.formula import column_key, function_of
from eivreg._curve.function import CurveFunction
from eivreg._curve.points import CurveInX, CurvePoints
from eivreg._data.rows.layout import RESPONSE, Layout
from eivreg._data.sample.sample import Problem, Requests, Sample
from eivreg._data.table.names import find
from eivreg._engine.method import Options
from eivreg._engine.options import ERRORS
from eivreg._errors.description import ErrorDescription, describe_errors
from eivreg._errors.known_errors import KnownErrors, of_error_bars
from eivreg._exceptions import EIVError, SpecificationError

ERROR_BARS = tuple(each for each in ERRORS if each.name in ("error_cov", "error_sd", "error_corr"))


class CurveSpecification(NamedTuple):
    function: CurveFunction
    errors: ErrorDescription

    def on(self, problem: Problem) -> tuple[CurvePoints, KnownErrors]:
        rows, function, name = problem.rows, self.function, self.errors.names[0]
        if rows.nobs <= len(function.names):
            raise EIVError(
                f"Too few rows: {len(function.names)} parameters need at least "
                f"{len(function.names) + 1}, but there are {rows.nobs}. Fix a parameter."
            )
        rows.guard.verify()
        known, whole = of_error_bars(self.errors, rows), rows.whole()
        others = {each: rows.extras[column_key(each)] for each in function.columns}
        x, errors = others.pop(name), known.of_rows(whole)[[0, 1, 0], [0, 1, 1]]
        xx, yy, xy = errors * np.ones(rows.nobs)
        path = CurveInX(function, name, others)
        y, span = whole.response(), float(np.ptp(x))
        if not (span or others or len(function.names) == 1):
            raise EIVError(
                f"{name!r} is constant in the rows used, so no curve can be fitted to it."
            )
        rounding = float(np.spacing(np.abs(y).max()) / (np.ptp(y) or np.inf))
        return CurvePoints(path, x, y, xx, yy, xy, span, rounding), known


def read(options: Options, sample: Sample, requests: Requests) -> Options:
    function, extras = function_of(sample), sample.rows.extras
    numeric = [name for name in function.columns if extras[column_key(name)].dtype.kind == "f"]
    response, given = sample.layout.names[RESPONSE], options.get("error_sd")
    option = "error_cov" if given is None else "error_sd"
    if not numeric:
        raise SpecificationError("The curve reads no column of numbers. Write it in terms of x.")
    if (given := options.get(option)) is None:
        raise SpecificationError(
            f"No error is described. Give error_sd={{{numeric[0]!r}: ..., {response!r}: ...}}, "
            "each a number or a column. A standard deviation of 0 says that a variable is exact."
        )
    if isinstance(given, pd.Series) and all(isinstance(label, str) for label in given.index):
        given = given.to_dict()
    regressor = _regressor(given, option, numeric)
    if isinstance(given, Mapping) and not _named(given, [regressor]):
        given = {regressor: 0, **given}
    names = ("Intercept", response, regressor, *(n for n in function.columns if n != regressor))
    layout = Layout(names, (), (2,), tuple(range(3, len(names))), ())
    errors = describe_errors({**options, option: given}, layout, requests)
    is_noisy = errors.constant[0, 0] or (0, 0) in errors.per_row
    if (
        is_noisy
        and regressor in sample.recipe.formula.response.uses.values()
        and not errors.has_covariances
    ):
        raise SpecificationError(
            f"The left side, {response}, holds {regressor!r} and so shares its error, which would "
            "bias the fit. Solve the equation for the other variable, or state error_corr."
        )
    rest = {k: v for k, v in options.items() if k not in (each.name for each in ERROR_BARS)}
    return {**rest, "model": CurveSpecification(function, errors), "errors": errors}


def _named(given: Mapping[object, object], columns: list[str]) -> dict[str, bool]:
    """The columns that are named, each with whether it has an error."""
    found = {}
    for key, value in given.items():
        first, second = key if isinstance(key, tuple) and len(key) == 2 else (key, key)
        if first == second and (j := find(first, columns)) is not None:
            found[columns[j]] = not (isinstance(value, int | float) and value == 0)
    return found


def _regressor(given: object, option: str, columns: list[str]) -> str:
    if isinstance(given, pd.DataFrame) and option == "error_cov":
        given = {name: given.loc[name, name] for name in given.columns if name in given.index}
    if not isinstance(given, Mapping):
        if len(columns) > 1:
            raise SpecificationError(
                f"{option} must say which of {quoted(columns)} it is about, as in "
                f"{option}={{{columns[0]!r}: ...}}."
            )
        return columns[0]
    named = _named(given, columns)
    if len(noisy := [name for name, has_error in named.items() if has_error]) > 1:
        raise SpecificationError(
            f"A curve takes one mismeasured regressor, and {option} names {quoted(noisy)}. Keep "
            "the one whose error matters most. The package odrpack fits several."
        )
    return (noisy or list(named) or columns)[0]
