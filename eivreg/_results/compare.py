"""Several fits side by side."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from eivreg import _arguments
from eivreg._data.table.names import comparable, unquote
from eivreg._data.table.plain import from_plain, to_plain
from eivreg._exceptions import EIVError, SpecificationError
from eivreg._results.report.document import Document, Number, TextTable, fixed, number
from eivreg._results.results import Results
from eivreg._statistic import ratio, two_sided
from eivreg._types import Array

_STARS = (0.1, 0.05, 0.01)


@dataclass(frozen=True)
class Column:
    """What a table or a plot needs of one fit."""

    label: str
    response: str
    covariance: str
    # Indexed by term, with the columns estimate, stderr, pvalue, lower and upper.
    terms: pd.DataFrame
    # By block and statistic, such as ("EV test", "p-value").
    statistics: dict[tuple[str, str], float] = field(default_factory=dict)
    cautions: list[str] = field(default_factory=list)


def columns_of(results: Any, names: Sequence[str] | None, alpha: float = 0.05) -> list[Column]:
    if isinstance(results, Mapping):
        names, results = list(results) if names is None else names, list(results.values())
    results = [results] if hasattr(results, "params") else list(results)
    if not results:
        raise SpecificationError("There are no results to show. Give a list or a dict of fits.")
    for each in results:
        if not all(hasattr(each, name) for name in ("params", "conf_int", "model")):
            raise SpecificationError(
                f"A {type(each).__name__} is not a fitted result. Give results of eivreg or "
                "statsmodels; call .fit() on a model first."
            )
    if names is None:
        names = [f"({i}) {_method(each)}" for i, each in enumerate(results, 1)]
    if len(names) != len(results) or len(set(map(str, names))) < len(names):
        raise SpecificationError(f"Give {len(results)} different names, one for each result.")
    spellings: dict[str, str] = {}
    pairs = zip(names, results, strict=True)
    return [_column(str(name), each, spellings, alpha) for name, each in pairs]


def _method(result: Any) -> str:
    return result.method if isinstance(result, Results) else type(result.model).__name__


def _column(label: str, result: Any, spellings: dict[str, str], alpha: float) -> Column:
    written = list(getattr(result.params, "index", result.model.exog_names))
    terms = [unquote(str(name)) for name in written]
    if "Intercept" not in terms:
        terms = ["Intercept" if name == "const" else name for name in terms]
    if len(set(map(comparable, terms))) == len(terms):
        terms = [spellings.setdefault(comparable(name), name) for name in terms]
    unknown = np.full(len(terms), np.nan)
    limits = np.column_stack([unknown, unknown])
    with suppress(EIVError):
        limits = result.conf_int(alpha)
    tests = [getattr(result, name, unknown) for name in ("bse", "pvalues")]
    values = np.column_stack([result.params, *tests, limits])
    return Column(
        label,
        unquote(str(result.model.endog_names)),
        str(getattr(result, "cov_type", "")),
        pd.DataFrame(values, terms, ["estimate", "stderr", "pvalue", "lower", "upper"]),
    )


def _slopes(result: Any) -> Array:
    """1 for each slope, and 0 for a constant or a parameter such as a dispersion."""
    slopes = np.zeros(len(result.params))
    if isinstance(result, Results):
        slopes[result._answer.slopes] = 1
    elif (exog := getattr(result.model, "exog", None)) is not None:
        # A zero-inflated model puts its inflation first. Other parameters come last.
        start, exog = getattr(result.model, "k_inflate", 0), np.asarray(exog)
        slopes[start : start + exog.shape[1]] = np.ptp(exog, axis=0) > 0
    return slopes


def _add_statistics(column: Column, result: Any) -> None:
    statistics = column.statistics
    slopes = _slopes(result)
    has_zero_sum = not isinstance(result, Results) or result._has_zero_sum_rows
    if has_zero_sum and slopes.any() and hasattr(result, "bse"):
        total = slopes @ column.terms["estimate"]
        stderr = np.sqrt(max(slopes @ np.asarray(result.cov_params()) @ slopes, 0))
        if isinstance(result, Results):
            df = result._answer.df_t(slopes[None])
        else:
            df = getattr(result, "df_resid_inference", result.df_resid) if result.use_t else None
        tvalue = float(ratio(total, stderr))
        values = {"sum": total, "std err": stderr, "t": tvalue, "p-value": two_sided(tvalue, df)}
        statistics.update({("Zero-sum test", key): value for key, value in values.items()})
    if isinstance(result, Results):
        statistics.update(result._comparison_rows())
        column.cautions.extend(
            re.split(r": |\. (?=[A-Z])", text)[0].rstrip(".")
            for text in result._fit.checked.warnings
        )
        column.cautions.extend(result._answer.cautions)
        statistics.update(
            {("Absorbed levels", k): v for k, v in result._fit.sample.absorbed.items()}
        )
    statistics["Sample", "n"] = result.nobs if hasattr(result, "nobs") else len(result.model.endog)


class Comparison(Document):
    """The table that `compare` returns. It is a `Document` that also gives a DataFrame."""

    __module__ = "eivreg"

    def __getstate__(self) -> dict[str, Any]:
        columns = [to_plain(vars(column)) for column in self._columns]
        return {**super().__getstate__(), "_columns": columns}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._columns = [
            each if isinstance(each, Column) else Column(**from_plain(each))
            for each in state["_columns"]
        ]

    def __init__(self, columns: list[Column], title: str, digits: int, stars: bool) -> None:
        self._columns, self._digits, self._stars = columns, digits, stars
        self._terms = list(dict.fromkeys(term for column in columns for term in column.terms.index))
        keys = dict.fromkeys(key for column in columns for key in column.statistics)
        blocks = ["Zero-sum test", "EV test", "Absorbed levels", "Sample"]
        self._keys = sorted(keys, key=lambda key: (blocks.index(key[0]), key[1] == "p-value"))
        notes = ["Standard errors in parentheses."]
        if stars:
            notes[0] += " * p < 0.1, ** p < 0.05, *** p < 0.01."
        notes += [f"{column.label}: {text}." for column in columns for text in column.cautions]
        super().__init__(title, (self._table(),), tuple(notes))

    def _starred(self, column: Column, term: str) -> str:
        return "*" * sum(self._stars and column.terms.pvalue[term] < level for level in _STARS)

    def _statistic(self, column: Column, key: tuple[str, str]) -> str:
        if key not in column.statistics:
            return ""
        value = column.statistics[key]
        if key[0] in ("Absorbed levels", "Sample"):
            return Number(int(value))
        return (number if key[1] in ("sum", "std err") else fixed)(value, self._digits)

    def _cell(self, column: Column, term: str, what: str) -> str:
        value = column.terms[what].get(term, np.nan)
        return "" if np.isnan(value) else number(value, self._digits)

    def _descriptions(self) -> list[list[str]]:
        return [
            ["Dep. variable", *(column.response for column in self._columns)],
            ["Covariance", *(column.covariance for column in self._columns)],
        ]

    def _table(self) -> TextTable:
        columns, rows, rules = self._columns, [], []
        for term in self._terms:
            cells = [
                (self._cell(c, term, "estimate"), self._cell(c, term, "stderr"), c) for c in columns
            ]
            rows.append([term, *(Number(b and b + self._starred(c, term)) for b, _, c in cells)])
            rows.append(["", *(Number(se and f"({se})") for _, se, _ in cells)])
        for previous, key in zip([("", ""), *self._keys], self._keys, strict=False):
            if previous[0] != key[0]:
                rules.append(len(rows))
            label = key[1] if key[0] == "Sample" else ": ".join(key)
            rows.append([label, *(self._statistic(column, key) for column in columns)])
        header = ["", *(column.label for column in columns)]
        return TextTable(header, rows + self._descriptions(), "l" + "r" * len(columns), rules)

    def as_csv(self) -> str:
        """CSV with one plain number a cell, since spreadsheets read "(0.2)" as negative."""
        columns, rows = self._columns, []
        for term in self._terms:
            rows.append([term, "coef", *(self._cell(c, term, "estimate") for c in columns)])
            rows.append([term, "std err", *(self._cell(c, term, "stderr") for c in columns)])
            if self._stars:
                stars = (self._starred(c, term) if term in c.terms.index else "" for c in columns)
                rows.append([term, "stars", *stars])
        rows += [
            [*key, *(self._statistic(column, key) for column in columns)] for key in self._keys
        ]
        rows += [["Sample", *row] for row in self._descriptions()]
        if any(column.cautions for column in columns):
            rows.append(["Sample", "warning", *(". ".join(c.cautions) for c in columns)])
        header = ["term", "statistic", *(column.label for column in columns)]
        return TextTable(header, rows, "ll" + "r" * len(columns)).as_csv()

    def as_frame(self) -> pd.DataFrame:
        """The unrounded numbers, indexed by term and statistic, with one column for each fit."""
        parts = {"coef": "estimate", "std err": "stderr", "p-value": "pvalue"}
        keys = [(term, part) for term in self._terms for part in parts]
        values = {
            column.label: [column.terms[parts[part]].get(term, np.nan) for term, part in keys]
            + [column.statistics.get(key, np.nan) for key in self._keys]
            for column in self._columns
        }
        index = pd.MultiIndex.from_tuples(keys + self._keys, names=["term", "statistic"])
        return pd.DataFrame(values, index, dtype=float)

    to_frame = as_frame


def compare(
    results: Sequence[Any] | Mapping[str, Any],
    names: Sequence[str] | None = None,
    *,
    title: str = "",
    digits: int = 3,
    stars: bool = True,
) -> Comparison:
    """Put several fits side by side, as in Table 6 of Dagenais and Dagenais (1997).

    The table has coefficients, standard errors, the test that the slopes sum to zero, the EV tests
    of fits that have instruments, and n. Its notes repeat each fit's warnings.

    Parameters
    ----------
    results : list or dict
        Results of eivreg or of statsmodels. The keys of a dict label the columns.
    names : list of str, optional
        Column labels.
    title : str
    digits : int
        Decimals shown.
    stars : bool
        Mark p < 0.1, 0.05 and 0.01.

    Returns
    -------
    Comparison
        Print it, or call ``as_latex()``, ``as_html()``, ``as_csv()`` or ``as_frame()``.
    """
    if not isinstance(results, Mapping):
        results = [results] if hasattr(results, "params") else list(results)
    columns = columns_of(results, names)
    fits = results.values() if isinstance(results, Mapping) else results
    for column, result in zip(columns, fits, strict=True):
        _add_statistics(column, result)
    return Comparison(
        columns, title, _arguments.integer("digits", digits, 0), _arguments.flag("stars", stars)
    )


compare.__module__ = "eivreg"
