from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import close, fit, make_data, refused, same_fit

from eivreg import EIV, EIVError


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x1 + x2 | exog(w, C(g))",
        "y ~ x1 + x2 | exog(w) + exog(C(g))",
        "y ~ x1 + w + x2 | exog(w + C(g))",
        "y~x1+x2|exog(w+g)",
        "Q('y') ~ `x1` + Q(\"x2\")\n | exog(`w` + C(`g`),)",
        "y ~ 1 + x1 + x2 + z1 - z1 | exog(w + g + w)",
    ],
)
def test_spellings_of_one_model(data, formula):
    same_fit(fit(data, formula=formula), fit(data, formula="y ~ x1 + x2 | exog(w + C(g))"))


@pytest.mark.parametrize("ending", ["- 1", "+ 0"])
def test_the_intercept_can_be_removed(data, ending):
    assert EIV.from_formula(f"y ~ x1 {ending} | exog(w)", data).exog_names == ["x1", "w"]


def test_options_find_a_term_however_it_is_spaced(data):
    data = data.rename(columns={"x2": "my x"})
    formula = "y ~ I(x1/2+1) + `my x` | exog(w)"
    result = fit(data, "corrected", formula, reliability={"I( x1 / 2 + 1 )": 0.9, "my x": 0.88})
    close(result.reliability, [0.9, 0.88])
    assert result.t_test("I(x1/2+1) = 2 * `my x`").null == "I(x1 / 2 + 1) - 2 * my x = 0"


def test_sharing_only_a_raw_column_is_allowed(data):
    data = data.assign(a=np.exp(data.x1) * data.weight)
    result = fit(data, formula="y ~ np.log(a / weight) + x2 | exog(np.log(weight))")
    same_fit(result, fit(data, formula="y ~ x1 + x2 | exog(np.log(weight))"))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y x1", "one '~'"),
        ("~ x1", "dependent variable"),
        ("y ~", "nothing follows"),
        ("y + w ~ x1", "exactly one dependent"),
        ("y ~ x1 +", "malformed"),
        ("y ~ (x1", "brackets"),
        ("y ~ `x1", "never closed"),
        ("y ~ x1 # + x2", "hide"),
        ("y ~ x1 | w", r"only exog\(...\), iv"),
        ("y ~ x1 | exg(w)", "Did you mean 'exog'"),
        ("y ~ x1 |", "after the bar"),
        ("y ~ x1 | exog()", "empty"),
        ("y ~ x1 | exog(w) | iv(z1)", "more than one bar"),
        ("y ~ x1 + exog(w)", "right after the bar"),
        ("y ~ x1 | exog(w - 1)", "left of the bar"),
        ("y ~ my x", "backticks"),
        ("y ~ 0", "no regressors"),
        ("y ~ x1 + y", "also stands on the right"),
        ("y ~ wieght", "Did you mean 'weight'"),
        ("y ~ np.log(wieght)", "Did you mean 'weight'"),
        ("y ~ log(weight)", r"np\.log"),
        ("y ~ I(x1 ^ 2)", r"I\(x\*\*2\)"),
        ("y ~ x1 | exog(x1:g)", "'x1' is mismeasured, so 'x1:g'"),
        ("y ~ x1 | exog(I(x1**2))", "'x1' is mismeasured"),
        ("y ~ np.exp(x1) | exog(I(w * np.exp(x1)))", "is mismeasured"),
        ("y ~ x1 | iv(x1)", "its own instrument"),
        ("y ~ replicates(x1)", "two or more"),
        ("y ~ np.exp(replicates(x1, z1))", "outermost"),
        ("y ~ x2 | exog(replicates(x1, z1))", "term of its own"),
        ("y ~ I(x1.mean())", "one value for each"),
        ("g ~ x1", "'g' must hold numbers"),
        (3, "must be text"),
    ],
)
def test_bad_formulas(data, formula, message):
    with refused(message):
        EIV.from_formula(formula, data)


@pytest.mark.parametrize("name", ["inf", "nan", "Infinity"])
def test_a_column_may_be_called_like_a_number(data, name):
    same_fit(
        fit(data.rename(columns={"w": name}), formula=f"y ~ x1 + x2 | exog({name})"), fit(data)
    )


PIECES = [
    *"y x1 w g firm 0 1 2 9 2.5 inf np.log C I Q exog iv replicates center bs lambda None".split(),  # noqa: SIM905
    *["+", "-", "*", "/", ":", "**", "~", "|", ",", ".", "=", "(", ")", "(", ")", "[", "]"],
    *["'", '"', "`", "\\", "$", "\n", "\0", " ", "é", "{", "}", "%", "!"],
]
CALLS = [
    *["I({}**{})", "C({}, {})", "np.log({}, {})", "{}[{}]", "{}({})", "({}):({})", "bs({}, {})"],
    *["replicates({}, {})", "I([{}, {}])", "C({}, levels={})", "center({}, {})", "Q({}, {})"],
]
SMALL = make_data(30)
soup = st.lists(st.sampled_from(PIECES), max_size=9).map("".join)
calls = st.recursive(
    st.sampled_from(PIECES[:10]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(CALLS),
        inner,
        inner,
    ),
    max_leaves=4,
)


@settings(max_examples=600)
@given(
    st.text(max_size=20)
    | st.builds(str.format, st.sampled_from(["{}", "y ~ {}", "y ~ x1 | exog({})"]), soup | calls)
)
@pytest.mark.filterwarnings("ignore")
def test_any_text_gives_a_model_or_a_clear_error(text):
    with suppress(EIVError):
        assert EIV.from_formula(text, SMALL).nobs <= 30
