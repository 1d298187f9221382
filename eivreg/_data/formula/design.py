"""From terms to named columns. The only module that uses patsy's matrix builders."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import patsy

from eivreg import _limits
from eivreg._arguments import quoted
from eivreg._data.formula.expressions import Value
from eivreg._data.formula.factor import Factor
from eivreg._data.formula.parser import Formula, Term, enclosing, term_name
from eivreg._data.formula.readings import Replicated, Validated
from eivreg._data.formula.scope import Scope
from eivreg._data.rows.blocks import Columns
from eivreg._data.rows.layout import ONES, RESPONSE, Layout
from eivreg._data.table.dtypes import Levels
from eivreg._exceptions import EIVError, SpecificationError
from eivreg._types import Array, Mask


@dataclass(frozen=True)
class Categories:
    """The levels of a factor that occur in the rows used."""

    levels: pd.Index
    # The order that the user or the dtype declared, if any.
    declared: pd.Index | None
    contrast: Any

    def ordered(self) -> list[Any]:
        if self.declared is not None:
            # Not by `isin`, which on pandas 2.2 is wrong for intervals with negative edges.
            present = set(self.levels.tolist())
            return [level for level in self.declared.tolist() if level in present]
        levels = self.levels.tolist()
        try:
            return sorted(levels)
        except TypeError:
            return sorted(levels, key=lambda level: (type(level).__name__, str(level)))


# A factor's categories, or its number of numeric columns.
Shape: TypeAlias = Categories | int


def shape_of(value: Value, keep: Mask | None) -> Shape:
    value = value.proxy if isinstance(value, Validated) else value
    if isinstance(value, Levels):
        declared = value.levels if value.in_order else None
        return Categories(value.present(keep), declared, value.contrast)
    return 1 if isinstance(value, Replicated) or value.ndim == 1 else value.shape[1]


@dataclass(frozen=True)
class Subterm:
    """A block of columns: the product of some factors, each with its contrast coding."""

    factors: Term
    contrasts: tuple[Array | None, ...]
    names: tuple[str, ...]


@dataclass(frozen=True)
class Design:
    """How evaluated factors become columns, for the sample and for new data alike."""

    layout: Layout
    shapes: Mapping[Factor, Shape]
    levels: Mapping[Factor, list[Any]]
    response: Subterm
    regressors: tuple[Subterm, ...]
    instruments: tuple[Subterm, ...]
    absorbed_levels: tuple[int, ...] = ()

    def with_effects(self, levels: Sequence[int], rank: int) -> "Design":
        layout = self.layout.with_effects(sum(levels) - len(levels) + 1, rank)
        return replace(self, layout=layout, absorbed_levels=tuple(levels))

    def columns(
        self, values: Mapping[Factor, Value], keep: Mask | None, regressors_only: bool = False
    ) -> tuple[Columns, ...]:
        data = {factor: self.data(factor, value, keep) for factor, value in values.items()}
        subterms = self.regressors
        if not regressors_only:
            subterms = (self.response, *subterms, *self.instruments)
        return tuple(
            Columns(
                tuple((data[f], c) for f, c in zip(term.factors, term.contrasts, strict=True)),
                len(term.names),
            )
            for term in subterms
        )

    def data(self, factor: Factor, value: Value, keep: Mask | None) -> Any:
        value = value.proxy if isinstance(value, Validated) else value
        if factor in self.levels:
            return self._codes(factor, value, keep)
        if isinstance(value, Levels):
            if all(isinstance(level, bool) for level in value.levels.tolist()):
                return np.append(value.levels.to_numpy(float), np.nan)[value.codes]
            raise EIVError(
                f"{factor.name!r} must hold numbers, but it holds values such as "
                f"{value.levels[:1].tolist()[0]!r}. Convert it first."
            )
        return value.mean if isinstance(value, Replicated) else value

    def _codes(self, factor: Factor, value: Value, keep: Mask | None) -> Any:
        if not isinstance(value, Levels):
            codes, levels = pd.factorize(value)
            value = Levels(codes, pd.Index(levels), False)
        known = {level: code for code, level in enumerate(self.levels[factor])}
        unseen = [level for level in value.present(keep).tolist() if level not in known]
        if unseen:
            raise EIVError(
                f"{factor.name!r} has the level {unseen[0]!r}, which the fit never saw. Drop "
                f"those rows, or use one of {quoted(known)}."
            )
        lookup = [known.get(level, 0) for level in value.levels.tolist()]
        return np.array([*lookup, 0], dtype=np.int16)[value.codes]


def build_design(formula: Formula, scope: Scope, shapes: Mapping[Factor, Shape]) -> Design:
    response = shapes[formula.response]
    if not isinstance(response, Categories) and response != 1:
        raise SpecificationError(
            f"The dependent variable {formula.response.name!r} must be one column."
        )
    terms = formula.mismeasured + formula.error_free + formula.instruments
    check_size(terms, shapes)
    used = {factor: shapes[factor] for term in terms for factor in term}
    levels = {f: shape.ordered() for f, shape in used.items() if isinstance(shape, Categories)}
    for factor, found in levels.items():
        if len(found) < 2:
            raise EIVError(
                f"{factor.name!r} is constant: it is {found[0]!r} in every row used. Drop it."
            )
    regressors = _code(formula.mismeasured + formula.error_free, formula, used, levels)
    external = _code(
        formula.error_free + formula.instruments, formula, used, levels, formula.instruments
    )

    coding, event = None, Layout.event
    if isinstance(response, Categories) and formula.outcome.is_binary:
        levels[formula.response] = _two_levels(formula.response, response)
        coding, event = np.array([[0.0, 1.0]]), repr(levels[formula.response][1])
    names = [formula.intercept or "Intercept", formula.response.name]
    variables: dict[Term, tuple[int, ...]] = {}
    for term, subterms in (*regressors.items(), *external.items()):
        start = len(names)
        names += [name for subterm in subterms for name in subterm.names]
        variables[term] = tuple(range(start, len(names)))

    def of(chosen: Sequence[Term]) -> tuple[int, ...]:
        return tuple(variable for term in chosen for variable in variables[term])

    constant = (ONES,) if formula.intercept else ()
    layout = Layout(
        names=tuple(names),
        coefficients=(constant if formula.outcome.has_intercept and not formula.absorbed else ())
        + of(formula.mismeasured + formula.error_free),
        mismeasured=of(formula.mismeasured),
        error_free=constant + of(formula.error_free),
        instruments=of(formula.instruments),
        categorical=of([t for t in formula.mismeasured if all(f in levels for f in t)]),
        replicated=of(
            [term for term in formula.mismeasured if term[0].replicates and len(term) == 1]
        )
        + ((RESPONSE,) if formula.response.replicates else ()),
        lewbel=of(
            [t for t in formula.error_free if frozenset(t) in map(frozenset, formula.lewbel)]
        ),
        validated=of([term for term in formula.mismeasured if any(f.versions for f in term)])
        + ((RESPONSE,) if formula.response.versions else ()),
        dummies=of([t for t in formula.error_free if all(f in levels for f in t)]),
        has_occasions=not scope.format_1,
        rough_leverage=scope.rough_leverage,
        nonlinear=next(_nonlinear(formula.mismeasured, scope, used), None),
        event=event,
    )
    labels = layout.named(layout.coefficients)
    if len(set(labels)) < len(labels):
        twice = Counter(labels).most_common(1)[0][0]
        raise SpecificationError(f"Two regressors are called {twice!r}. Rename one.")
    return Design(
        layout,
        shapes,
        levels,
        Subterm((formula.response,), (coding,), (formula.response.name,)),
        tuple(itertools.chain(*regressors.values())),
        tuple(itertools.chain(*external.values())),
    )


def _two_levels(response: Factor, shape: Categories) -> list[Any]:
    if len(found := shape.ordered()) != 2:
        raise EIVError(
            f"A binary outcome has two values, but in the rows used {response.name!r} has "
            f"{quoted(found)}. Recode it, as in I(y == 'yes')."
        )
    return found


def _nonlinear(
    terms: Sequence[Term], scope: Scope, shapes: Mapping[Factor, Shape]
) -> Iterator[tuple[str, str]]:
    """Yield each mismeasured variable that enters more than once, with a term that repeats it."""
    for inner, outer in enclosing(terms, terms):
        yield term_name(inner), term_name(outer)
    seen = set()
    for factor, *rest in terms:
        shape, inputs = shapes[factor], set(scope.columns(factor))
        if isinstance(shape, int) and len(inputs) == 1 and not rest:
            (name,) = inputs
            if name in seen or (shape > 1 and factor.functions):
                yield name, factor.name
            seen.add(name)


def check_size(terms: Sequence[Term], shapes: Mapping[Factor, Shape]) -> None:
    def width(factor: Factor) -> int:
        shape = shapes[factor]
        return len(shape.levels) if isinstance(shape, Categories) else shape

    widths = {term: math.prod(map(width, term)) for term in terms}
    if sum(widths.values()) > _limits.COLUMNS:
        widest = max(widths, key=widths.__getitem__)
        raise EIVError(
            f"The term {term_name(widest)!r} makes {widths[widest]:,} or more columns, and a model "
            f"may have {_limits.COLUMNS:,} in all. If it is an identifier, put it in absorb() or "
            "cluster on it; otherwise merge its levels."
        )


def _code(
    terms: Sequence[Term],
    formula: Formula,
    shapes: Mapping[Factor, Shape],
    levels: Mapping[Factor, list[Any]],
    wanted: Sequence[Term] | None = None,
) -> dict[Term, list[Subterm]]:
    """Code each wanted term's dummies so that they are not collinear with the other terms."""
    wanted = terms if wanted is None else wanted
    if not any(factor in levels for term in wanted for factor in term):
        return {term: [_subterm(term, {}, shapes)] for term in wanted}
    lookups = {factor: patsy.LookupFactor(factor.name) for factor in shapes}
    factors = {lookup: factor for factor, lookup in lookups.items()}
    placeholders: dict[str, Any] = {}
    for factor, shape in shapes.items():
        if isinstance(shape, Categories):
            contrast = shape.contrast and shape.contrast.value
            placeholders[factor.name] = patsy.builtins.C([], contrast, levels[factor])
        else:
            placeholders[factor.name] = np.zeros((1, shape))
    as_patsy = {term: patsy.Term([lookups[factor] for factor in term]) for term in terms}
    termlist = list(as_patsy.values())
    if formula.intercept:
        termlist.insert(0, patsy.INTERCEPT)
    try:
        (info,) = patsy.design_matrix_builders([termlist], lambda: iter([placeholders]), eval_env=0)
    # The contrast is any object of the user's, so it can fail in any way.
    except Exception as error:
        for factor, listed in levels.items():
            if (alike := Counter(map(str, listed)).most_common(1)[0])[1] > 1:
                raise EIVError(
                    f"{factor.name!r} has several levels that print as {alike[0]}, such as a "
                    "number and text, so their dummies would share a name. Give it one dtype."
                ) from None
        raise EIVError(
            f"The dummies of {quoted(factor.name for factor in levels)} could not be built: "
            f"{getattr(error, 'message', error)}. Check the contrast against the levels that "
            "occur in the rows used."
        ) from None
    return {
        term: [
            _subterm(
                tuple(factors[lookup] for lookup in coding.factors),
                {factors[lookup]: matrix for lookup, matrix in coding.contrast_matrices.items()},
                shapes,
            )
            for coding in info.term_codings[as_patsy[term]]
        ]
        for term in wanted
    }


def _subterm(
    factors: Term, contrasts: Mapping[Factor, Any], shapes: Mapping[Factor, Any]
) -> Subterm:
    labels = []
    for factor in factors:
        if factor in contrasts:
            suffixes = contrasts[factor].column_suffixes
        else:
            suffixes = [f"[{j}]" for j in range(shapes[factor])] if shapes[factor] > 1 else [""]
        labels.append([factor.name + suffix for suffix in suffixes])
    return Subterm(
        factors,
        tuple(contrasts[f].matrix.T.copy() if f in contrasts else None for f in factors),
        tuple(":".join(reversed(combo)) for combo in itertools.product(*reversed(labels))),
    )
