import csv
import io
import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest
import statsmodels.formula.api as smf
from support import FITS, fit, make_data

import eivreg

AWKWARD = [
    "<b>bold</b>",
    "a_b & 5% #1 {x}",
    'say "hi", twice',
    "=SUM(A1)",
    "[$^~\\] β µ é",
    "*star",
]


@pytest.fixture(scope="module")
def documents():
    """Every kind of output, for variables with awkward names."""
    data = make_data().rename(
        columns=dict(zip(["y", "x1", "x2", "w", "z3", "sd1"], AWKWARD, strict=True))
    )
    formula = "`{}` ~ `{}` + `{}` | exog(`{}` + `{}` + `{}`)".format(*AWKWARD)
    result = fit(data, formula=formula)
    table = eivreg.compare({"=1+1 <i>": result, "-b_c": result.model.fit("ols")}, title="@50% <u>")
    return [result.summary(), table, result.ev_test().summary()]


def summary_col(results):
    from statsmodels.iolib.summary2 import summary_col

    return str(summary_col(results, stars=True, float_format="%.3f"))


def stargazer(results):
    from stargazer.stargazer import Stargazer

    return Stargazer(results).render_html()


def maketables(results):
    from maketables import ETable

    return ETable(results).make("tex")


def test_html_keeps_names_as_text(documents):
    tags, text = set(), []
    parser = HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), text.append
    for document in documents:
        parser.feed(document._repr_html_())
    assert not tags & {"b", "i", "u"}
    assert set(AWKWARD) <= set(text)


def test_csv_keeps_names_as_text(documents):
    for document in documents[:2]:
        cells = {cell for row in csv.reader(io.StringIO(document.as_csv())) for cell in row}
        assert {"'" * name.startswith("=") + name for name in AWKWARD} <= cells
        assert not [cell for cell in cells if cell.startswith(("=", "@", "+", "-b"))]
        assert any(cell.startswith("-0.") for cell in cells)


def test_latex_escapes_names(documents):
    for document in documents:
        assert r"a\_b \& 5\% \#1 \{x\}" in document.as_latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles(documents, tmp_path):
    others = [fit(make_data(), **options).summary() for options in FITS.values()]
    body = "\n".join(document.as_latex() for document in documents + others)
    source = rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "tables.tex").write_text(source, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "tables.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, check=False)
    assert run.returncode == 0, run.stdout[-1500:].decode(errors="replace")


@pytest.mark.parametrize("tool", [summary_col, stargazer, maketables])
def test_other_table_tools(data, tool):
    results = [fit(data, **options) for options in FITS.values()]
    results.append(smf.ols("y ~ x1 + w", data).fit())
    text = tool(results)
    for result in results:
        assert f"{result.params['x1']:.3f}" in text
        assert f"({result.bse['w']:.3f})" in text


def test_an_exponent_leaves_the_columns_evenly_spaced(data):
    lines = str(fit(data.eval("x1 = 1e6 * x1"), "ols").summary()).splitlines()
    (row,) = [line for line in lines if line.startswith("x1 ")]
    ends = [cell.end() for cell in re.finditer(r"\S+", row)][1:]
    assert "e-0" in row
    assert len(set(np.diff(ends))) == 1
