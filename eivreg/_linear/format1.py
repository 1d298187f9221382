"""The reader of format 1: what eivreg 0.1.0 saved or pickled.

Those files name private classes that have since moved. Results and models are read into inert
records and translated, so none of the library's old code in them is ever run.
"""

import importlib
import io
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

import numpy as np

from eivreg._data.algebra.moments import Features
from eivreg._data.algebra.regression import Regression
from eivreg._data.formula.scope import BUILTINS
from eivreg._data.rows.blocks import Origin
from eivreg._data.rows.layout import ONES, Layout
from eivreg._data.sample.published import SecondMoments, stored_moments
from eivreg._data.sample.sample import stored_columns
from eivreg._data.table.pickles import Missing, Reader
from eivreg._data.table.plain import to_plain
from eivreg._engine.answer import Answer, answer_of
from eivreg._engine.call import Call
from eivreg._engine.estimate import Estimate, Linear, Words, no_influence
from eivreg._engine.fit import Fit
from eivreg._engine.inference.covariance import KEYWORDS, Covariance, CovarianceChoice
from eivreg._engine.least_squares.ols import adjusted_rsquared
from eivreg._linear.family import LINEAR
from eivreg._linear.lines.weighted.weighted import own_statistics
from eivreg._linear.model import EIV
from eivreg._results.storage import stored_sample

_REGRESSION = ("root", "variables", "factor", "units", "basis", "offset", "constant", "is_exact")


class _Inert:
    """Stands for any object or function of the old library, and keeps its fields."""

    def __init__(self, *given: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        vars(self).update(state if isinstance(state, dict) else {})

    def __getattr__(self, name: str) -> Any:
        # A pickle asks for bound methods by name.
        if name.startswith("__"):
            raise AttributeError(name)
        return _Inert()

    def __call__(self, *given: Any) -> Any:
        return _Inert()


class _Format1Reader(Reader):
    def __init__(self, payload: bytes, skipped: tuple[str, ...]) -> None:
        super().__init__(io.BytesIO(payload))
        self._skipped = skipped

    def find_class(self, module: str, name: str) -> Any:
        if name in ("Portable", "_restore") and module == "eivreg._data.expressions":
            return getattr(importlib.import_module("eivreg._data.formula.scope"), name)
        if (module, name) == ("eivreg._data.expressions", "_Declared"):
            return BUILTINS["C"]
        if module == "eivreg._model":
            return EIV if name == "EIV" else read_model
        if module.partition(".")[0] in self._skipped:
            return type(name, (_Inert,), {})
        if module == "numpy.core.numeric" and not np.__version__.startswith("1."):
            module = "numpy._core.numeric"
        found = super().find_class(module, name)
        if not module.startswith("cloudpickle"):
            return found
        if name == "_make_function":
            return lambda code, names, *rest: (
                _Inert()
                if names.get("__name__", "").partition(".")[0] in self._skipped
                else found(code, names, *rest)
            )
        if name == "subimport":
            return _module_if_any
        if name == "_function_setstate":
            return lambda made, state: None if isinstance(made, _Inert) else found(made, state)
        return found


def _module_if_any(name: str) -> Any:
    """A stored function lists every submodule that it might use, and some have since gone."""
    with suppress(ImportError):
        return importlib.import_module(name)
    return None


def _load(payload: bytes) -> Any:
    try:
        return _Format1Reader(payload, ("eivreg",)).load()
    except Exception:
        # Dask's objects seldom load in another version, and only the rows depend on them.
        return _Format1Reader(payload, ("eivreg", "dask", "dask_expr", "distributed")).load()


def read_model(payload: bytes) -> Any:
    kind, sample, formula = _load(payload)
    return kind._of(_sample(sample).by_present_rules(), formula)


def read_results(payload: bytes) -> Any:
    from eivreg._linear.results import EIVResults

    model, old = _load(payload)
    sample, call = _sample(old.sample), _call(old)
    model = model._of(sample.by_present_rules(), model._formula)
    return EIVResults(model, Fit(LINEAR, sample, call, _answer(old, call)))


def _sample(old: Any) -> stored_sample.StoredSample:
    recipe, design = old.recipe, old.design
    vars(recipe.scope).update(joined=(), format_1=True, constants={})
    for role in set(stored_sample.ROLES) - vars(recipe.formula).keys():
        setattr(recipe.formula, role, ())
    return stored_sample.from_record(
        {
            **stored_sample.describe(recipe, _shapes(design)),
            "nobs": old.rows.nobs,
            "rows_given": old.rows_given,
            "dropped": dict(old.dropped),
            "data": _data(old),
        },
        LINEAR.outcome,
    )


def _shapes(design: Any) -> dict[Any, Any]:
    """Each factor's levels or width. Format 1 has the contrast matrices, not the contrasts."""
    import patsy

    levels = {
        stored_sample.factor_record(factor): listed for factor, listed in design.levels.items()
    }
    factors = {}
    shapes: dict[Any, Any] = {}
    codings: dict[Any, dict[bool, Any]] = {}
    for term in (design.response, *design.regressors, *design.instruments):
        for factor, matrix in zip(term.factors, term.contrasts, strict=True):
            key = stored_sample.factor_record(factor)
            factors[key], suffixes = factor, _suffixes(term, factor)
            if matrix is None:
                shapes[key] = len(suffixes)
            else:
                is_full = len(matrix) == len(levels[key])
                codings.setdefault(key, {})[is_full] = patsy.ContrastMatrix(matrix.T, suffixes)
    for key, found in codings.items():
        contrast = SimpleNamespace(value=found)
        shapes[key] = SimpleNamespace(ordered=levels[key].copy, contrast=contrast)
    return {factors[key]: shape for key, shape in shapes.items()}


def _suffixes(term: Any, factor: Any) -> list[str]:
    """What follows the factor's name in the names of a term's columns."""
    position, found = term.factors.index(factor), []
    for name in term.names:
        for i, each in enumerate(term.factors[: position + 1]):
            name = name[len(each.name) :]
            later = term.factors[i + 1 : i + 2]
            end = name.index(f":{later[0].name}") if later else len(name)
            suffix, name = name[:end], name[end + 1 :]
        found.append(suffix)
    return list(dict.fromkeys(found))


def _data(old: Any) -> dict[str, Any]:
    kind = type(old).__name__
    if kind == "PublishedSample":
        return stored_moments(old.rows, old.design.layout)
    if kind == "MemorySample":
        table = old.table
        rest = {} if table.frame is None else dict(table.frame.items())
        return stored_columns(table.index, {**rest, **table.held})
    frame = Missing("its Dask frame is of another version")
    with suppress(Exception):
        if not isinstance(old.frame, _Inert):
            return {"kind": "dask", "frame": to_plain(old.frame)}
    return {"kind": "dask", "frame": to_plain(frame)}


def _per_row(old: Any, key: str) -> Any:
    """A per-row input as a user would give it: a column's name, or a value for each row."""
    rows = old.sample.rows
    if "reader" in vars(rows):
        return rows.reader.requests[key].value
    values = np.full(old.sample.rows_given, np.nan)
    values[slice(None) if rows.positions is None else rows.positions] = rows.extras[key]
    return values


def _call(old: Any) -> Call:
    """The call that gives the same fit today, with the defaults of that version spelt out."""
    method, options, choice = old.estimator.method.name, dict(old.estimator.options), old.choice
    layout = old.sample.design.layout
    if "instruments" in options:
        options |= {"instruments": list(options["instruments"]), "partialled": False}
    if method == "corrected":
        options = {"ddof": 0, **options, "strict": False}
    if "order_by" in options:
        keys = zip(layout.mismeasured, options["order_by"], strict=True)
        options["order_by"] = {layout.names[v]: _per_row(old, key) for v, key in keys if key}
    if "errors" in options:
        options |= _errors(old, options.pop("errors"))
    settings = {
        name: getattr(choice, name)
        for name in KEYWORDS[choice.kind]
        if name not in ("progress", "workers")
    }
    if "groups" in settings:
        settings["groups"] = [_per_row(old, key) for key in choice.groups] or None
    return Call(method, choice.kind, settings, old.use_t, options)


def _errors(old: Any, errors: Any) -> dict[str, Any]:
    names = errors.names
    if errors.option == "reliability":
        return {"reliability": {names[j]: value for j, value in errors.reliability.items()}}
    is_sd, given = errors.option == "error_sd", {}
    for i, j in zip(*np.triu_indices(len(names)), strict=True):
        key, value = names[i] if i == j else (names[i], names[j]), errors.constant[i, j]
        is_named = i == j and (j < len(names) - 1 or errors.names_response)
        if (i, j) in errors.per_row:
            given[key] = _per_row(old, errors.per_row[i, j])
        elif value or (is_named and i not in errors.replicated):
            given[key] = value**0.5 if is_sd else value
    return {errors.option: given}


def _answer(old: Any, call: Call) -> Answer:
    """The answer of the stored estimate, which can be computed without the rows."""
    was, known = old.estimate, old.estimate.errors
    parts = {name: value for name, value in vars(was.regression).items() if name in _REGRESSION}
    rows, layout = was.regression.rows, Layout(**vars(was.regression.layout))
    origin = Origin(rows.origin.center, rows.origin.scale)
    regression = Regression(
        rows=SecondMoments(origin, rows.nobs, vars(rows).get("root")),
        names=layout.named(layout.coefficients),
        has_intercept=ONES in layout.coefficients,
        n_params=layout.n_params,
        layout=layout,
        features=Features(len(parts["root"])),
        **parts,
    )
    statistics = dict(was.statistics)
    unexplained, details = statistics.pop("unexplained", None), was.details
    if "instrumented" in statistics:
        statistics["instrumented"] = list(statistics["instrumented"])
    if "mswd" in statistics:
        statistics = own_statistics(regression, was.coefficients, statistics["error_scale"])
        details = (*details, ("MSWD", f"{statistics['mswd']:.4g}"))
    elif call.method == "ols":
        statistics = adjusted_rsquared(regression, was.coefficients)
    errors: Any = known and SimpleNamespace(
        description=SimpleNamespace(variation={}),
        replicates=None,
        mean=known.mean,
        scale=known.scale,
        is_reliability=bool(known.description.reliability),
        is_per_row=bool(known.description.per_row),
        is_replicated=bool(known.description.replicated),
    )
    linear = Linear(
        regression,
        was.coefficients,
        errors,
        is_consistent=was.is_consistent,
        has_equation_error="mswd" not in statistics,
        unexplained=unexplained,
    )
    words = Words(was.assumptions, details, was.notes)
    estimate = Estimate(
        regression, was.coefficients, no_influence, words, linear, statistics=statistics
    )
    method = LINEAR.by_name[old.estimator.method.name]
    covariance, choice = Covariance(**vars(old.covariance)), CovarianceChoice(**vars(old.choice))
    return answer_of(estimate, covariance, method, dict(call.options), choice, old.use_t)
