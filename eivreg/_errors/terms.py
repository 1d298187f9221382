"""Reading how each mismeasured term is built from the variables whose errors are described."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from eivreg._arguments import quoted, suggestion
from eivreg._data.effects.demeaning import before_demeaning
from eivreg._data.formula import polynomial
from eivreg._data.formula.design import Categories, Subterm
from eivreg._data.formula.expressions import Evaluator
from eivreg._data.formula.factor import Factor
from eivreg._data.formula.parser import parse
from eivreg._data.formula.readings import Replicated
from eivreg._data.formula.row_wise import Verdict, are_same, judge, per_row
from eivreg._data.rows.blocks import Columns
from eivreg._data.rows.layout import ONES, RESPONSE, Layout
from eivreg._data.sample.sample import MemorySample, Request, Requests, Sample
from eivreg._data.table.dtypes import as_levels
from eivreg._data.table.names import find, quote
from eivreg._data.table.table import Table
from eivreg._errors.description import DESCRIPTIONS, describe_errors
from eivreg._errors.expansion import NEEDS_ROWS, ExpandedColumn, Expansion
from eivreg._errors.misclassification import RATES, ConfusionMatrix
from eivreg._exceptions import EIVError, SpecificationError


def _keys(options: Mapping[str, Any]) -> list[str]:
    keys: list[Any] = []
    for option in DESCRIPTIONS:
        given: Any = options.get(option)
        is_labelled = isinstance(given, pd.Series) and all(isinstance(k, str) for k in given.index)
        if isinstance(given, Mapping | pd.DataFrame) or is_labelled:
            for key in dict(given):
                keys += key if isinstance(key, tuple) else [key]
    return list(dict.fromkeys(map(str, keys)))


def _factors(sample: Sample) -> list[Factor]:
    return list(
        dict.fromkeys(factor for term in sample.recipe.formula.mismeasured for factor in term)
    )


def _inside(name: str, sample: Sample) -> Factor | None:
    """Return the variable with this name, if it is part of a mismeasured term."""
    factors = _factors(sample)
    if (position := find(name, [factor.name for factor in factors])) is not None:
        return factors[position]
    for text in (quote(name), name):
        try:
            found = parse(f"_ ~ {text}", ()).mismeasured
        except SpecificationError:
            continue
        if len(found) == len(found[0]) == 1 and any(found[0][0].whole in f.parts for f in factors):
            return found[0][0]
    return None


def needs_expansion(options: Mapping[str, Any], sample: Sample) -> bool:
    """Whether errors are misclassification, or belong to variables inside the regressors."""
    layout = sample.layout
    if options.get("misclassification") is not None or layout.nonlinear:
        return True
    if any(
        len(term) > 1 and any(f.replicates for f in term)
        for term in sample.recipe.formula.mismeasured
    ):
        return True
    return any(
        find(name, layout.names) is None and _inside(name, sample) for name in _keys(options)
    )


@dataclass
class _TermReader:
    """Evaluates the parts of the mismeasured terms on the rows that the fit uses."""

    sample: MemorySample
    requests: Requests

    def __post_init__(self) -> None:
        self._held: dict[str, Any] = {}
        self.rows = before_demeaning(self.sample.rows)
        positions, keep = self.rows.positions, None
        self.picked = slice(None) if positions is None else positions
        if positions is not None:
            keep = np.zeros(len(self.sample.table), bool)
            keep[positions] = True
        self._evaluator = Evaluator(self.sample.table, self.sample.recipe.scope, keep, True)
        self._numbers: dict[Factor, Any] = {}

    def numbers(self, factor: Factor) -> Any:
        scope = self.sample.recipe.scope
        if not scope.columns(factor):
            return float(
                self._evaluator.run(factor)
                if factor.column is None
                else scope.variables[factor.column].value
            )
        if factor not in self._numbers:
            value = self._evaluator(factor)
            if factor == self.sample.recipe.formula.response:
                # A boolean outcome counts as 0 and 1.
                value = self.sample.design.data(factor, value, None)
            value = value.mean if isinstance(value, Replicated) else value
            if not isinstance(value, np.ndarray) or value.ndim > 1:
                raise SpecificationError(
                    f"{factor.name!r} is not one column of numbers, so it cannot have an error of "
                    "a given size, or be part of arithmetic on one. For a category use "
                    "misclassification=."
                )
            self._numbers[factor] = value[self.picked]
        return self._numbers[factor]

    def held(self, values: Any) -> Any:
        """Return a number unchanged. Request an array as an extra, and return its key."""
        if not np.ndim(values):
            return float(values)
        key = next(
            (k for k, v in self._held.items() if v is values), f"part {len(self._held)} of a term"
        )
        self._held[key], self.requests[key] = values, Request(values, "computed")
        return key

    def confusion(self, name: str, given: Any) -> tuple[ConfusionMatrix, str]:
        labels = as_levels(pd.Series(self.sample.table.column(name)).iloc[self.picked], name)
        declared = labels.levels if labels.in_order else None
        confusion = ConfusionMatrix.of(
            name, given, Categories(labels.present(None), declared, None).ordered()
        )
        positions = {each: j for j, each in enumerate(confusion.classes)}
        lookup = [positions.get(each, 0) for each in labels.levels.tolist()]
        recorded = np.array(lookup)[labels.codes]
        confusion.check_shares(recorded, self.rows.weights)
        return confusion, self.held(recorded)

    def of_response(self, name: str, given: Any) -> tuple[ConfusionMatrix, str]:
        values = self.numbers(self.sample.recipe.formula.response)
        if len(others := values[values != values.astype(bool)]):
            raise EIVError(
                f"misclassification describes a dependent variable of 0s and 1s, but {name!r} "
                f"holds {others[0]:g}. Recode it, or use validated()."
            )
        labels = self.sample.design.levels.get(self.sample.recipe.formula.response)
        if labels and isinstance(given, pd.DataFrame):
            codes = {key: code for code, each in enumerate(labels) for key in (each, str(each))}
            given = given.rename(index=codes, columns=codes)
        confusion = ConfusionMatrix.of(name, given, [0, 1])
        if len(confusion.classes) > 2:
            raise SpecificationError(f"misclassification[{name!r}] must list only 0 and 1.")
        recorded = (values == confusion.classes[1]).astype(np.intp)
        confusion.check_shares(recorded, self.rows.weights)
        return confusion, self.held(recorded)

    def _is_by_class(self, factor: Factor, name: str) -> bool:
        """Whether evaluating the factor on one row per class reproduces its values in all rows."""
        table = self.sample.table.take(np.arange(len(self.sample.table))[self.picked], [name])
        _, firsts, classes = np.unique(
            as_levels(table.column(name), name).codes, return_index=True, return_inverse=True
        )
        whole, few = (
            per_row(Evaluator(each, self.sample.recipe.scope, None, False)(factor))
            for each in (table, table.take(firsts, [name]))
        )
        return are_same(whole, few[classes])

    def of_classes(self, factor: Factor, confusion: ConfusionMatrix, contrast: Any) -> Any:
        """Evaluate the factor's columns for each class."""
        table, scope = Table.of({confusion.name: confusion.classes}), self.sample.recipe.scope
        verdict = judge(factor, scope)
        if verdict == Verdict.UNKNOWN or (
            verdict == Verdict.UNMARKED and not self._is_by_class(factor, confusion.name)
        ):
            raise SpecificationError(
                f"{factor.name!r} is not known to take each row's value from that row's class "
                "alone, so its misclassification cannot be undone. Use the bare variable, "
                "center() or standardize(), or a function marked with eivreg.row_wise."
            )
        value = Evaluator(table, scope, None, False)(factor)
        data = self.sample.design.data(factor, value, None)
        return np.atleast_2d(data.T if contrast is None else contrast[:, data])


def _misclassified(given: Any, sample: Sample) -> dict[str, Any]:
    if given is None:
        return {}
    columns = list(
        dict.fromkeys(n for f in _factors(sample) for n in sample.recipe.scope.columns(f))
    )
    is_unnamed = isinstance(given, pd.DataFrame) or (
        isinstance(given, Mapping) and set(given) == set(RATES)
    )
    response = sample.layout.names[RESPONSE]
    if is_unnamed and len(columns) < 2:
        return {columns[0] if columns else response: given}
    if is_unnamed or not isinstance(given, Mapping):
        raise SpecificationError(
            "misclassification must say which variable it is about, as in {'d': ...}."
        )
    found = {}
    for name, value in given.items():
        if find(str(name), [response]) is not None:
            found[response] = value
            continue
        factor = _inside(str(name), sample)
        read = sample.recipe.scope.columns(factor) if factor else []
        if len(set(read)) != 1:
            raise SpecificationError(
                f"misclassification names {name!r}, which is not a variable before the bar, nor "
                f"the dependent variable.{suggestion(name, [*columns, response])}"
            )
        found[read[0]] = value
    return found


def _variables(
    options: Mapping[str, Any], sample: Sample, categories: Mapping[str, Any]
) -> list[Factor]:
    """The numeric variables whose errors are described."""
    scope, layout = sample.recipe.scope, sample.layout
    error_free = [layout.names[RESPONSE], *layout.named(layout.error_free)]
    named = [_inside(name, sample) for name in _keys(options) if find(name, error_free) is None]
    if not _keys(options) and any(options.get(option) is not None for option in DESCRIPTIONS):
        # A value without a name refers to the one variable that stands alone as a term.
        alone = [
            t[0]
            for t in sample.recipe.formula.mismeasured
            if len(t) == 1 and not set(scope.columns(t[0])) & set(categories)
        ]
        named = [f for f in alone if not any(g != f and g.whole in f.parts for g in alone)]
    variables = list(
        dict.fromkeys([*filter(None, named), *(f for f in _factors(sample) if f.replicates)])
    )
    for variable in variables:
        enclosed = [
            each.name for each in variables if each != variable and each.whole in variable.parts
        ]
        enclosed += [name for name in scope.columns(variable) if name in categories]
        if enclosed:
            raise SpecificationError(
                f"The error of {enclosed[0]!r} is described twice, since it also enters "
                f"{variable.name!r}. Describe it once, for the variable itself."
            )
    return variables


def read_expansion(options: Mapping[str, Any], given: Sample, requests: Requests) -> Expansion:
    sample = given.in_memory(NEEDS_ROWS)
    reader, layout, scope = _TermReader(sample, requests), sample.layout, sample.recipe.scope
    categories = _misclassified(options.get("misclassification"), sample)
    variables = _variables(options, sample, categories)
    everything, count = [*variables, sample.recipe.formula.response], len(variables)
    mismeasured = tuple(range(2, count + 2))
    error_free = layout.named(tuple(v for v in layout.error_free if v != ONES))
    simple = Layout(
        ("Intercept", layout.names[RESPONSE], *(each.name for each in variables), *error_free),
        (),
        mismeasured,
        tuple(range(count + 2, count + 2 + len(error_free))),
        (),
        replicated=tuple(
            v for v, f in zip((*mismeasured, RESPONSE), everything, strict=True) if f.replicates
        ),
    )
    errors = describe_errors(options, simple, requests)
    found = [
        (reader.of_response if name == layout.names[RESPONSE] else reader.confusion)(name, value)
        for name, value in categories.items()
    ]
    confusions, columns = [each for each, _ in found], []
    taken: list[str] = []
    start = 2
    for term, whole in zip(sample.design.regressors, reader.rows.columns[1:], strict=False):
        if start in layout.mismeasured:
            columns += _columns(reader, term, whole, everything, confusions, taken)
        start += whole.width
    if layout.names[RESPONSE] in categories:
        if errors.names_response:
            raise SpecificationError(
                f"The error of {layout.names[RESPONSE]!r} is described twice. Keep only its "
                "misclassification."
            )
        k = list(categories).index(layout.names[RESPONSE])
        of_class = {k: np.array(confusions[k].classes, float)}
        columns.append(ExpandedColumn(1.0, {(0,) * len(everything): 1.0}, of_class))
    else:
        response = polynomial.expand(everything[-1], everything, reader.numbers)
        columns.append(
            ExpandedColumn(1.0, {power: reader.held(v) for power, v in response.items()}, {})
        )
    declared = {
        name for term in sample.recipe.formula.error_free for f in term for name in scope.columns(f)
    }
    return Expansion(
        tuple(columns),
        errors,
        tuple(reader.held(reader.numbers(each)) for each in everything),
        tuple(confusions),
        tuple(key for _, key in found),
        tuple(name for name in dict.fromkeys(taken) if name not in declared),
    )


def _columns(
    reader: _TermReader,
    term: Subterm,
    whole: Columns,
    variables: list[Factor],
    confusions: list[ConfusionMatrix],
    taken: list[str],
) -> list[ExpandedColumn]:
    """Expand one term's columns. Data columns that it treats as error-free are added to `taken`."""
    scope, names = reader.sample.recipe.scope, [confusion.name for confusion in confusions]
    wholes, product = {each.whole for each in variables}, {(0,) * len(variables): 1.0}
    described = {name for each in variables for name in scope.columns(each)} | set(names)
    # For each column of each factor: an error-free multiplier, or a category and its class values.
    choices: list[list[tuple[Any, dict[int, Any]]]] = []
    is_described = False
    for factor, (values, contrast) in zip(term.factors, whole.parts, strict=True):
        read = scope.columns(factor)
        taken += [name for name in read if name not in described]
        if set(read) & set(names):
            if len(set(read)) > 1:
                raise SpecificationError(
                    f"{factor.name!r} mixes a misclassified variable with others. Write it as an "
                    "interaction, with ':'."
                )
            k, is_described = names.index(read[0]), True
            choices.append(
                [(1.0, {k: row}) for row in reader.of_classes(factor, confusions[k], contrast)]
            )
        elif factor.parts & wholes:
            product = polynomial.multiply(
                product, polynomial.expand(factor, variables, reader.numbers)
            )
            is_described = True
        else:
            part = np.atleast_2d(Columns(((values, contrast),), 1).read(reader.picked))
            choices.append([(row, {}) for row in part])
    if not is_described:
        raise SpecificationError(
            f"No error is described for {quoted(term.names[:1])}. Describe the error of the "
            "variable in it, or move it into exog() if it is error-free."
        )
    held, columns = {power: reader.held(value) for power, value in product.items()}, []
    multipliers: dict[tuple[int, ...], float | str] = {}
    # The leftmost factor varies fastest, as in the design.
    for combination in itertools.product(*reversed(choices)):
        of_class: dict[int, Any] = {}
        for k, row in (pair for _, pairs in combination for pair in pairs.items()):
            of_class[k] = of_class.get(k, 1.0) * row
        # The columns of all classes share one multiplier.
        parts = [each for each, _ in combination if np.ndim(each)]
        if (key := tuple(map(id, parts))) not in multipliers:
            multipliers[key] = reader.held(math.prod(parts))
        columns.append(ExpandedColumn(multipliers[key], held, of_class))
    return columns
