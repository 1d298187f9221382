"""Mistakes in a call that the families share. Each is found without an estimate."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from eivreg._data.rows.blocks import VALIDATED, Rows
from eivreg._data.rows.distinct import count_distinct
from eivreg._data.rows.layout import Layout
from eivreg._data.rows.tally import Tally
from eivreg._engine.checks.check import Advice, CheckResult, judge, mistake
from eivreg._engine.solution import ReadCall
from eivreg._engine.validated.sample import proxies_and_truths
from eivreg._errors.description import ErrorDescription
from eivreg._errors.expansion import Expansion
from eivreg._types import Array

_MAX_CODES = 3
_FOR_LABELS = Advice("Give its error rates with misclassification=, or use validated().")


def description(read: ReadCall) -> ErrorDescription | None:
    """The errors that the call describes, if its method takes any."""
    errors = read.options.get("errors")
    return errors.errors if isinstance(errors, Expansion) else errors


@mistake("use of the replicates")
def unused_replicates(read: ReadCall) -> CheckResult | None:
    """Whether the method ignores what the replicates show of the error."""
    layout, errors = read.problem.layout, description(read)
    if not (read.method.corrects and set(layout.replicated) & set(layout.mismeasured)):
        return None
    finding = (
        f"method={read.method.label!r} uses only the mean of "
        f"{layout.names[layout.replicated[0]]} here, and ignores what the replicates show of "
        "its error, so it rests on stronger assumptions than it need."
    )
    is_used = errors is not None and errors.replicated
    return judge(not is_used, finding, Advice("Use {}.", {"method": "corrected"}))


@mistake("use of the true values")
def unused_true_values(read: ReadCall) -> CheckResult | None:
    """Whether the method ignores the true values in validated()."""
    layout = read.problem.layout
    if not (read.method.corrects and layout.validated):
        return None
    if not (read.method.uses_truth or read.problem.rows.extras[VALIDATED].any()):
        return None
    finding = (
        f"method={read.method.label!r} uses only the proxy in "
        f"{layout.names[layout.validated[0]]} and ignores the true values, so it assumes what "
        "they could show."
    )
    advice = Advice("Use {}.", {"method": "validation"})
    return judge(not read.method.uses_truth, finding, advice)


@mistake("reliability of a 0/1 regressor")
def error_size_of_a_label(read: ReadCall) -> Tally[CheckResult] | CheckResult | None:
    """Whether an error size was stated for a binary regressor, whose error is not classical."""
    if (errors := description(read)) is None or not (chosen := errors.with_stated_size):
        return None
    rows, layout, expansion = read.problem.rows, read.problem.layout, read.options["errors"]
    if rows.nobs <= layout.n_params:
        return None
    rows.require_rows("Counting a regressor's values")
    harm = (
        f", so its error depends on its true value, and {errors.option} misstates the correction."
    )
    if isinstance(expansion, Expansion):
        counts = [len(pd.unique(rows.extras[expansion.values[j]])) for j in chosen]
        return _if_two_valued([errors.names[j] for j in chosen], harm, counts)
    return fails_if_two_valued(rows, layout, [layout.mismeasured[j] for j in chosen], harm)


def fails_if_two_valued(
    rows: Rows, layout: Layout, variables: Sequence[int], harm: str
) -> Tally[CheckResult]:
    """`harm` follows the words "takes only two values"."""
    names = layout.named(tuple(variables))
    return count_distinct(rows, variables).then(partial(_if_two_valued, names, harm))


def _if_two_valued(names: list[str], harm: str, counts: list[int]) -> CheckResult:
    finding = f"{names[int(np.argmin(counts))]!r} takes only two values{harm}"
    return judge(min(counts) == 2, finding, _FOR_LABELS)


def _codes(proxy: Array, truth: Array) -> Array:
    """A few whole numbers that are outside the proxy's range by its width, or alone negative."""
    low, high = proxy.min(), proxy.max()
    is_far = (truth >= 2 * high - low) | (truth <= 2 * low - high)
    if low >= 0 and (truth[truth < 0] % 1 == 0).all() and (truth < 0).sum() > 1:
        is_far |= truth < 0
    codes = np.unique(truth[is_far])
    is_coded = high > low and len(codes) <= _MAX_CODES and not is_far.all()
    return codes if is_coded and (codes % 1 == 0).all() else codes[:0]


@mistake("codes among the true values")
def codes_for_truth(read: ReadCall) -> CheckResult | None:
    """Whether the true values hold a code, such as -1 or 99, for the rows not validated."""
    layout, rows = read.problem.layout, read.problem.rows
    if not (read.method.uses_truth and layout.validated):
        return None
    pairs = read.options.get("calibration_data")
    if pairs is None and not rows.extras[VALIDATED].any():
        return None
    proxies, truths = pairs or proxies_and_truths(rows.in_memory("validated()"))
    for variable in layout.validated:
        if len(codes := _codes(proxies[variable], truths[variable])):
            count = np.isin(truths[variable], codes).sum()
            finding = (
                f"In {count:,} row(s) the truth of {layout.names[variable]} is "
                f"{' or '.join(f'{code:g}' for code in codes)}, far from any value of its proxy. "
                "The fit takes that as a true value."
            )
            advice = Advice("If it marks rows that were not validated, set it to NaN.")
            return judge(True, finding, advice)
    return CheckResult("passed")


@mistake("HAC in a panel")
def hac_in_a_panel(read: ReadCall) -> CheckResult | None:
    """Whether HAC, which takes all rows as one time series, is asked of a panel."""
    if read.choice.kind != "HAC":
        return None
    # Two levels cannot serve as clusters, and are rather two regimes of one series.
    is_panel = max(read.sample.design.absorbed_levels, default=0) > 2
    finding = (
        "cov_type='HAC' takes the rows as one time series, in the order given. In a panel that "
        "mixes the units, and the standard errors change if the rows are sorted otherwise."
    )
    # No call is offered, since the formula does not say which factor is the panel's unit.
    advice = Advice(
        "Use cov_type='cluster', with the unit that is followed over time as cov_kwds['groups']. "
        "If the rows are one series, write its seasons in exog() as C(name)."
    )
    return judge(is_panel, finding, advice)
