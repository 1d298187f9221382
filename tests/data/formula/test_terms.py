import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import CLEAN, close, refused

from eivreg import EIV, EIVError
from eivreg._data.formula.terms import expand


def algebra(leaves, operators):
    def combine(inner):
        joined = st.builds("({} {} {})".format, inner, st.sampled_from(operators), inner)
        return joined | st.builds("({})**{}".format, inner, st.integers(1, 3))

    return st.recursive(st.sampled_from(leaves), combine, max_leaves=6)


@settings(max_examples=400)
@given(algebra([*"abcd", "0", "1", "-1", "-0", "+a"], "+++--*:/"))
def test_the_terms_and_their_order_are_patsys(text):
    try:
        theirs = patsy.ModelDesc.from_formula(f"y ~ {text}").rhs_termlist
    except patsy.PatsyError:
        with pytest.raises(SyntaxError):
            expand(f"y ~ {text}")
        return
    right = expand(f"y ~ {text}")[1]
    ours = [()] * (right.intercept is not False) + list(right.terms.values())
    assert ours == [tuple(factor.code for factor in term.factors) for term in theirs]


DTYPES = ["uint8", "int32", "float32", "Int16", "Float64", "int64[pyarrow]", "object"]
FACTORS = ["x1", "x2", "g", "I(x3**9)", "np.log(x1 * x2)", "center(x2)", "C(x3 % 3 == 0)", "flag"]


@settings(max_examples=60)
@given(
    algebra(FACTORS, "++*:/"),
    st.lists(st.sampled_from(DTYPES), min_size=4, max_size=4),
    st.sampled_from(["object", "category", "string[pyarrow]"]),
    st.booleans(),
)
def test_any_formula_over_any_dtypes_gives_patsys_columns(terms, dtypes, text, intercept):
    formula, clean = f"y ~ {terms}" + " - 1" * (not intercept), CLEAN.head(60)
    mixed = clean.astype({**dict(zip(["x1", "x2", "x3", "flag"], dtypes, strict=True)), "g": text})
    theirs = patsy.dmatrices(formula, clean, return_type="dataframe")[1]
    sample = EIV.from_formula(formula, mixed)._sample
    names = sample.layout.named(sample.layout.coefficients)
    chosen = list(sample.layout.coefficients)
    assert sorted(names) == sorted(theirs)
    close(
        sample.rows.raw().collect(lambda block: block.values()[chosen]).T,
        theirs[names],
        1e-12,
        1e-12,
    )


def test_a_generated_formula_of_3000_terms():
    names = [f"v{j}" for j in range(3000)]
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(5, 3001)), columns=["y", *names])
    formula = f"y ~ {' + '.join(names[:1500])} | exog({' + '.join(names[1500:])})"
    assert EIV.from_formula(formula, data).exog_names == ["Intercept", *names]


NAMES = [f"v{j}" for j in range(5000)]


@pytest.mark.parametrize(
    "terms",
    [" + ".join(NAMES), f"({' + '.join(NAMES[:39])})**8", " * ".join(NAMES[:39])],
    ids=["sum", "power", "product"],
)
def test_too_many_terms_are_refused(terms):
    with refused("more than 4,000 terms"):
        EIV.from_formula(f"y ~ {terms}", CLEAN)


@pytest.mark.parametrize(
    "term", ["I(x1 * 9**9**9)", f"I({' + '.join(['x1'] * 3000)})"], ids=["power", "sum"]
)
def test_expressions_that_python_cannot_finish(term):
    with pytest.raises(EIVError, match=r"OverflowError|too long"):
        EIV.from_formula(f"y ~ {term}", CLEAN)
