"""What the model classes of all families share."""

import inspect
import sys
import textwrap
from collections import ChainMap
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd

from eivreg import _arguments
from eivreg._data.formula.parser import enclosing, term_name
from eivreg._data.rows.layout import RESPONSE
from eivreg._data.sample.sample import Sample
from eivreg._data.table.names import locate
from eivreg._engine.call import Call
from eivreg._engine.family import Family
from eivreg._engine.fit import Fit, fit
from eivreg._errors.description import check_reliability
from eivreg._exceptions import InfeasibleError, SpecificationError, warn
from eivreg._results.storage import files

CovType = Literal[
    "robust",
    "HC0",
    "HC1",
    "HC3",
    "nonrobust",
    "cluster",
    "HAC",
    "bootstrap",
    "jackknife",
    "linearized",
    "rank",
]
Missing = Literal["drop", "raise"]


def callers_names() -> Mapping[str, Any]:
    """The namespace of whoever called the function that calls this."""
    frame = sys._getframe(2)
    return ChainMap(frame.f_locals, frame.f_globals)


class Model:
    """Data and their roles, ready to be fitted by any method of the model's family."""

    _family: ClassVar[Family]
    _sample: Sample
    _formula: str | None = None

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        name = type(self).__name__
        raise SpecificationError(f"{name} is built from a formula: use {name}.from_formula.")

    @classmethod
    def _of(cls, sample: Sample, formula: str | None) -> Self:
        model = cls.__new__(cls)
        model._sample, model._formula = sample, formula
        return model

    def _on(self, sample: Sample) -> Self:
        return self._of(sample, self._formula)

    def __getstate__(self) -> dict[str, Any]:
        return files.pack(type(self), self._formula, self._sample)

    def __setstate__(self, state: Any) -> None:
        vars(self).update(vars(files.unpack(state)[0]))

    @property
    def formula(self) -> str | None:
        """The formula as it was given, or None for a model built from arrays."""
        return self._formula

    @property
    def endog_names(self) -> str:
        """The name of the dependent variable."""
        return self._sample.layout.names[RESPONSE]

    @property
    def exog_names(self) -> list[str]:
        """The names of all coefficients, in order."""
        layout = self._sample.layout
        return layout.named(layout.coefficients)

    @property
    def nobs(self) -> int:
        """The number of usable rows."""
        return self._sample.nobs

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._formula or self.endog_names}, {self.nobs} rows>"

    def _fitted(self, call: Call) -> tuple[Self, Fit]:
        """Fit and raise the warnings. Returns the model of the rows used, and the fit."""
        result = fit(self._family, self._sample, call)
        for message in result.answer.warnings:
            warn(message)
        # Rows that lack a per-row option are dropped, and a factor may lose a level with them.
        return self if result.sample.nobs == self.nobs else self._on(result.sample), result


class RegressionModel(Model):
    """A model with a coefficient for each regressor."""

    def sensitivity(
        self,
        variable: str,
        reliability: Any = None,
        *,
        term: str | None = None,
        others: Mapping[str, float] | None = None,
        alpha: float = 0.05,
        cov_type: CovType | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """The corrected estimate of one coefficient over a range of reliabilities.

        Parameters
        ----------
        variable : str
            The mismeasured regressor whose reliability varies.
        reliability : sequence of float, optional
            By default 0.5, 0.55, ..., 1.
        term : str, optional
            The coefficient to report; by default that of `variable`.
        others : dict, optional
            Reliabilities of the other mismeasured regressors. Those left out are taken as exact.
        alpha : float
            One minus the confidence level.
        cov_type, cov_kwds
            As in `fit`.

        Returns
        -------
        DataFrame
            Indexed by reliability, with ``estimate``, ``stderr``, ``lower``, ``upper`` and
            ``feasible``. Where the data contradict the reliability, the numbers are NaN.
        """
        return sensitivity_table(
            self._family,
            self._sample,
            variable,
            reliability,
            term,
            others,
            alpha,
            cov_type,
            cov_kwds,
        )


def list_methods(fit: Callable[..., object], family: Family) -> None:
    """Fill in {methods} and {options} in the docstring of `fit`, from their declarations."""

    def wrapped(text: str, first: str, later: str) -> str:
        return textwrap.fill(text, 92, initial_indent=first, subsequent_indent=later)

    methods = []
    for method in family.methods:
        names = ", ".join(f'``"{name}"``' for name in (method.name, *method.aliases))
        takes = f" ({', '.join(method.option_names)})" if method.options else ""
        formula = inspect.cleandoc(method.estimator.__doc__ or "").partition("\n\n")[0]
        methods.append(wrapped(f"{names}{takes}: {formula}", "    - ", "      "))
    options = {option.name: option.help for method in family.methods for option in method.options}
    entries = [f"{name}\n{wrapped(text, '    ', '    ')}" for name, text in options.items()]
    text = inspect.cleandoc(fit.__doc__ or "").replace("{methods}", "\n".join(methods))
    fit.__doc__ = text.replace("{options}", "\n".join(entries))


def sensitivity_table(
    family: Family,
    sample: Sample,
    variable: str,
    grid: Any,
    term: str | None,
    others: Mapping[str, float] | None,
    alpha: float,
    cov_type: str | None,
    cov_kwds: Mapping[str, Any] | None,
) -> pd.DataFrame:
    layout = sample.layout
    names = layout.named(layout.mismeasured)
    if layout.nonlinear:
        # The errors belong to the variables, and not to the terms that are built from them.
        terms = sample.recipe.formula.mismeasured
        built = {outer for _, outer in enclosing(terms, terms)}
        names = [
            term_name(term) for term in terms if term not in built and term_name(term) in names
        ]
    variable = names[locate(variable, names, "sensitivity", "a mismeasured regressor")]
    coefficients = layout.named(layout.coefficients)
    position = locate(term or variable, coefficients, "term", "a coefficient")
    fixed = {name: 1.0 for name in names if name not in layout.named(layout.replicated)}
    for name, value in (others or {}).items():
        fixed[names[locate(name, names, "others", "a mismeasured regressor")]] = value
    values = np.linspace(0.5, 1, 11).round(2) if grid is None else np.ravel(grid)
    shares = [check_reliability(value, "reliability") for value in values.tolist()]
    if not shares:
        raise SpecificationError("reliability is empty. Give values such as [0.7, 0.8, 0.9].")
    alpha = _arguments.probability("alpha", alpha)

    rows = []
    for share in shares:
        options: dict[str, Any] = {"reliability": {**fixed, variable: share}}
        if "strict" in family.by_name["corrected"].option_names:
            options["strict"] = True
        try:
            call = Call(None, cov_type, cov_kwds, None, options)
            result = fit(family, sample, call, check=False).answer
        except InfeasibleError:
            rows.append([np.nan] * 4 + [False])
            continue
        for message in result.covariance.warnings:
            warn(f"At reliability {share:g}: {message}")
        interval = result.intervals(alpha)[position]
        rows.append([result.params[position], result.stderrs[position], *interval, True])
    columns = ["estimate", "stderr", "lower", "upper", "feasible"]
    table = pd.DataFrame(rows, pd.Index(shares, name="reliability"), columns)
    table.attrs = {"variable": variable, "term": coefficients[position], "alpha": alpha}
    return table
