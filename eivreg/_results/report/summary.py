"""The summary of one fit."""

import itertools
from contextlib import suppress

import numpy as np

from eivreg._data.rows.layout import ONES, RESPONSE
from eivreg._data.sample.screening import describe_losses
from eivreg._engine.estimate import Details
from eivreg._engine.fit import Fit
from eivreg._exceptions import EIVError, NotAvailableError
from eivreg._results.report.document import Document, Number, TextTable, fixed, number
from eivreg._statistic import Effects
from eivreg._types import Array

_LISTED = 20


def summarise(
    fit: Fit, alpha: float, title: str, roles: Details, further: list[TextTable]
) -> Document:
    answer = fit.checked
    coefficients, missing = _coefficients(fit, alpha)
    tests = list(answer.tests.values())
    tables = [_header(fit), _details(fit, roles), coefficients, *further]
    notes = [
        *(f"Warning: {warning}" for warning in answer.warnings),
        *(
            each.message
            for each in answer.checks.values()
            if each.status in ("passed", "inconclusive") and each.message
        ),
        *answer.notes,
    ]
    if tests:
        rows = [[test.name, test.label, fixed(test.value), fixed(test.pvalue, 4)] for test in tests]
        tables.append(TextTable(["Test", "", "statistic", "p-value"], rows, "llrr"))
        nulls = {test.null: test.name for test in reversed(tests)}
        notes.append(
            "Null hypotheses. "
            + " ".join(
                f"{test.name}: {test.null}." for test in tests if nulls[test.null] == test.name
            )
        )
    notes += [*missing, *answer.failures]
    return Document(
        f"Errors-in-Variables {title} Results",
        tuple(tables),
        tuple(notes),
        f"{answer.verdict} Read the warnings below."
        if answer.warnings or answer.cautions
        else answer.verdict,
    )


def _coefficients(fit: Fit, alpha: float) -> tuple[TextTable, list[str]]:
    """The table of coefficients, and the reason if it has no intervals."""
    answer, limits = fit.answer, [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    if not answer.covariance.lacking:
        table = effects_table(answer.effects, fit.intervals(alpha), alpha)
        if (naive := answer.statistics.get("naive")) is not None:
            rows = [[*row, number(value)] for row, value in zip(table.rows, naive, strict=True)]
            table = TextTable([*table.header, "naive"], rows, table.align + "r")
        return table, []
    try:
        values, missing = np.column_stack([answer.params, fit.intervals(alpha)]), []
    except EIVError as error:
        values, missing, limits = answer.params[:, None], [str(error)], []
    rows = [[name, *map(number, row)] for name, row in zip(answer.names, values, strict=True)]
    return TextTable(["", "coef", *limits], rows, "l" + "r" * values.shape[1]), missing


def effects_table(
    effects: Effects, intervals: Array, alpha: float, label: str = "coef"
) -> TextTable:
    letter = "z" if effects.df is None else "t"
    header = [
        "",
        label,
        "std err",
        letter,
        f"P>|{letter}|",
        f"[{alpha / 2:g}",
        f"{1 - alpha / 2:g}]",
    ]
    columns = (effects.estimates, effects.stderrs, effects.tvalues, effects.pvalues, intervals)
    rows = [
        [name, number(estimate), number(stderr), fixed(t), fixed(p), *map(number, interval)]
        for name, estimate, stderr, t, p, interval in zip(effects.names, *columns, strict=True)
    ]
    return TextTable(header, rows, "lrrrrrr")


def _header(fit: Fit) -> TextTable:
    answer, sample = fit.answer, fit.sample
    left = [
        ("Dep. Variable:", sample.layout.names[RESPONSE]),
        ("Method:", answer.title),
        ("Covariance Type:", answer.labels["cov_type"]),
        ("No. Observations:", Number(answer.nobs)),
        ("Rows dropped:", Number(sample.rows_given - sample.nobs)),
    ]
    right = [("Df Residuals:", Number(answer.df_resid)), ("Df Model:", Number(answer.df_model))]
    if answer.linear:
        right.insert(0, (f"{answer.labels['rsquared']}:", fixed(answer.linear.rsquared)))
    with suppress(NotAvailableError):
        right.append(("F-statistic:", Number(f"{answer.f_test.value:.4g}")))
        right.append(("Prob (F-statistic):", Number(f"{answer.f_test.pvalue:.3g}")))
    pairs = itertools.zip_longest(left, right, fillvalue=("", ""))
    return TextTable([], [[*first, "  " + second[0], second[1]] for first, second in pairs], "lrlr")


def _listed(names: list[str]) -> str:
    more = [f"and {len(names) - _LISTED} more"] if len(names) > _LISTED else []
    return ", ".join(names[:_LISTED] + more) or "none"


def roles(fit: Fit) -> Details:
    layout, remark = fit.sample.layout, fit.answer.labels["mismeasured"]
    return (
        ("Mismeasured", _listed(layout.named(layout.mismeasured)) + remark),
        ("Error-free", _listed(layout.named(tuple(v for v in layout.error_free if v != ONES)))),
    )


def _details(fit: Fit, roles: Details) -> TextTable:
    answer, sample, rows = fit.checked, fit.sample, list(roles)
    effects = [f"{name} ({levels:,} levels)" for name, levels in sample.absorbed.items()]
    if effects:
        rows.append(("Absorbed", "; ".join(effects)))
    rows += answer.details
    if sample.recipe.weights:
        rows.append(("Weights", sample.recipe.weights))
    if sample.dropped:
        rows.append(("Dropped for", describe_losses(sample.dropped)))
    return TextTable([], [[f"{label}:", text] for label, text in rows], "lp")
