import numpy as np
import pandas as pd  # noqa: F401
import pytest
from scipy import special  # noqa: F401
from support import make_data

from eivreg._data.formula.parser import parse
from eivreg._data.formula.row_wise import Verdict, differs_when_split, judge
from eivreg._data.formula.scope import capture
from eivreg._data.table.table import Table

TABLE = Table.of(make_data(200).assign(day=lambda frame: frame.firm.astype("M8[s]")))
KNOTS, LOOKUP, CUT = np.array([0.0, 1, 2]), {"a": 1, "b": 2, "c": 5}, 0.5


def judged(term):
    formula = parse(f"y ~ {term}", TABLE)
    scope, table = capture(formula, TABLE, globals())
    return judge(formula.factors[1], scope), differs_when_split(formula.factors[1], table, scope)


@pytest.mark.parametrize(
    "term",
    [
        "np.log(np.abs(w) + KNOTS.mean())",
        "I((w > CUT) & ~(firm % 2 == 0))",
        "np.where(w > 0, w, 0)",
        "special.expit(w)",
        "C(firm // 10, Treatment(2))",
        "g.map(LOOKUP)",
        "g.str.upper().str[0].isin(['A'])",
        "day.dt.second",
        "pd.cut(w, [-9, 0, 9])",
        "np.interp(w, KNOTS, KNOTS**2)",
        "KNOTS[firm % 3]",
        "w.clip(0, x1).fillna(0).apply(lambda v: v * v)",
    ],
)
def test_terms_that_are_known_to_work_row_by_row_do(term):
    assert judged(term) == (Verdict.ROW_WISE, False)


@pytest.mark.parametrize(
    "term",
    [
        "w.groupby(firm).shift()",
        "w.rank()",
        "np.cumsum(w)",
        "np.maximum.accumulate(w)",
        "pd.cut(w, 3)",
        "firm.isin(year)",
        "g.astype('category').cat.codes",
        "w.apply('cumsum')",
        "w.map(lambda v: v - w.mean())",
        "I(w / len(w))",
        "np.arange(200)",
    ],
)
def test_other_terms_are_not_taken_on_trust(term):
    assert judged(term)[0] == Verdict.UNKNOWN
