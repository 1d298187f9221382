"""Table 6 of Dagenais and Dagenais (1994 and 1997): the growth regressions."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import pandas as pd

from eivreg import datasets
from eivreg._exceptions import EIVWarning
from eivreg._linear.model import EIV
from eivreg._linear.results import EIVResults
from eivreg._statistic import Statistic
from eivreg.replicate._entries import Entry, Section, to_last_digit, within

INVEST = "np.log(invest / 100)"
GROWTH = "np.log(popgrowth / 100 + 0.05)"
SCHOOL = "np.log(school / 100)"
TERMS = {"Intercept": "constant", INVEST: "ln(I/GDP)", GROWTH: "ln(n+g+d)", SCHOOL: "ln(school)"}
PANELS = {
    "A": f"np.log(gdp85) ~ {INVEST} + {GROWTH} + {SCHOOL}",
    "B": f"np.log(gdp85) ~ {GROWTH} | exog({INVEST} + {SCHOOL})",
}
ARCHIVED_TOLERANCE = 0.008

# Each string lists the coefficients with their standard errors, then (1997 only) the sum of the
# slopes with its standard error, and last the t value of that sum.
TABLE_1994 = {
    ("ols", None): "6.8478 1.1774 0.6966 0.1328 -1.7438 0.4159 0.6545 0.0727 -0.8600",
    ("2sls", "reduced"): "3.2946 1.6466 0.7750 0.2431 -3.0535 0.5732 0.5795 0.1043 -2.6068",
    ("cue", "reduced"): "1.7803 1.7951 0.8290 0.2380 -3.6306 0.6314 0.5485 0.1041 -3.1894",
    ("2sls", "full"): "5.3805 1.3571 0.8430 0.2104 -2.3657 0.4572 0.6244 0.0979 -1.6547",
    ("cue", "full"): "5.8337 1.0751 0.8952 0.1527 -2.2571 0.3605 0.6169 0.0764 -1.7469",
}
TABLE_1997_A = {
    ("ols", None): "6.848 1.177 0.697 0.133 -1.744 0.416 0.655 0.073 -0.393 0.457 -0.860",
    ("fuller", "reduced"): "2.884 1.799 0.786 0.269 -3.205 0.628 0.570 0.114 -1.849 0.715 -2.586",
    ("fuller", "full"): "3.856 2.737 1.279 0.666 -3.033 0.912 0.448 0.285 -1.306 1.195 -1.092",
}
TABLE_1997_B = {
    ("fuller", "reduced"): "3.692 1.755 0.630 0.154 -2.877 0.617 0.642 0.072 -1.606 0.682 -2.355",
    ("fuller", "full"): "1.219 2.046 0.577 0.165 -3.765 0.718 0.631 0.076 -2.556 0.797 -3.206",
}
# The t value of each instrumented regressor, then the joint p-value.
EV_1994 = {"reduced": "-0.5339 3.2778 0.9498 0.0092", "full": "-1.6787 2.5060 -1.4063 0.0017"}
EV_1997_A = {"reduced": "-0.534 3.278 0.950 0.009", "full": "-1.679 2.506 -1.406 0.002"}
EV_1997_B = {"reduced": "2.411 0.129", "full": "2.908 0.043"}

_COLUMNS = ("archived data", "one cell changed")
_DATA_NOTE = (
    "The archived data (98 non-oil countries) must give each coefficient and standard error "
    f"within {ARCHIVED_TOLERANCE}. With school = 10.87 instead of 10.7 for country 73, every entry "
    "must be within one unit of its last digit. The authors' copy probably had that value; this "
    "is inferred from the fit."
)


def samples() -> tuple[pd.DataFrame, pd.DataFrame]:
    """The archived data, and the same with the cell in which the authors' copy seems to differ."""
    archived = datasets.mrw().query("oil == 'no'")
    return archived, archived.assign(
        school=archived["school"].mask(archived["number"] == 73, 10.87)
    )


def _fits(panel: str, method: Any, instruments: str | None) -> list[EIVResults]:
    options: Any = {"instruments": instruments} if instruments else {"cov_type": "nonrobust"}
    with warnings.catch_warnings():
        # The section's notes report identification.
        warnings.simplefilter("ignore", EIVWarning)
        return [EIV.from_formula(PANELS[panel], data).fit(method, **options) for data in samples()]


def _entry(label: str, published: str, values: list[Any], check_archived: bool = False) -> Entry:
    limits = within(published, ARCHIVED_TOLERANCE) if check_archived else None
    return Entry(label, published, ((values[0], limits), (values[1], to_last_digit(published))))


def _estimates(panel: str, table: dict[Any, str]) -> Iterator[Entry]:
    for (method, instruments), printed in table.items():
        fits, name = _fits(panel, method, instruments), f"{method} {instruments or ''}".strip()
        published = iter(printed.split())
        for term, label in TERMS.items():
            yield _entry(f"{name}: {label}", next(published), [f.params[term] for f in fits], True)
            yield _entry("    std err", next(published), [f.bse[term] for f in fits], True)
        tests, (*total, tvalue) = [each.zero_sum_test() for each in fits], published
        if total:
            yield _entry(f"{name}: sum of slopes", total[0], [test.estimate for test in tests])
            yield _entry("    std err", total[1], [test.stderr for test in tests])
        yield _entry(f"{name}: zero-sum t", tvalue, [test.tvalue for test in tests])


def _ev_tests(table: dict[str, str]) -> Iterator[Entry]:
    for instruments, printed in table.items():
        tests = [each.ev_test() for each in _fits("A", "fuller", instruments)]
        *tvalues, pvalue = printed.split()
        for term, tvalue in zip(list(TERMS)[1:], tvalues, strict=True):
            label = f"EV test {instruments}: t of {TERMS[term]}"
            yield _entry(label, tvalue, [test.tvalues[term] for test in tests])
        yield _entry(f"EV test {instruments}: p-value", pvalue, [test.pvalue for test in tests])


def _as_printed(tvalue: float, df: int) -> tuple[float, float]:
    """Panel B's t and p: two columns of zeros are counted as regressors and as restrictions."""
    diluted = tvalue * math.sqrt((df - 2) / df)
    return diluted, Statistic("", "", diluted**2 / 3, "F", (3, df - 2)).pvalue


def _panel_b() -> Section:
    entries, correct = list(_estimates("B", TABLE_1997_B)), []
    for instruments, printed in EV_1997_B.items():
        tests = [each.ev_test() for each in _fits("B", "fuller", instruments)]
        values = zip(*(_as_printed(test.tvalue, test.df[1]) for test in tests), strict=True)
        for label, published, pair in zip(("t", "p-value"), printed.split(), values, strict=True):
            entries.append(
                _entry(f"EV test {instruments}, as printed: {label}", published, list(pair))
            )
        correct.append(f"{instruments} t = {tests[1].tvalue:.3f}, p = {tests[1].pvalue:.4f}")
    note = (
        "The printed EV tests count three restrictions, though only one regressor is instrumented "
        "and the other two first-stage residuals are identically zero; their printed t values are "
        "rounding noise. The rows above repeat that count. With the one real restriction, which "
        f"is what ev_test() gives: {'; '.join(correct)}."
    )
    title = "Dagenais and Dagenais (1997), Table 6, panel B"
    return Section(title, _COLUMNS, entries, [note, _identification("B")])


def _identification(panel: str) -> str:
    tests = {name: _fits(panel, "fuller", name)[1].identification_test() for name in EV_1994}
    pvalues = ", ".join(f"{name} p = {test.pvalue:.2g}" for name, test in tests.items())
    return f"Identification test, not in the papers (eivreg warns above 0.001): {pvalues}."


def sections() -> Iterator[Section]:
    entries = [*_estimates("A", TABLE_1994), *_ev_tests(EV_1994)]
    yield Section("Dagenais and Dagenais (1994), Table 6", _COLUMNS, entries, [_DATA_NOTE])
    entries = [*_estimates("A", TABLE_1997_A), *_ev_tests(EV_1997_A)]
    title = "Dagenais and Dagenais (1997), Table 6, panel A"
    yield Section(title, _COLUMNS, entries, [_identification("A")])
    yield _panel_b()
