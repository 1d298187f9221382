import pytest
from support import close, fit, slow

import eivreg
from eivreg.replicate import _davidson, _growth, main

INVEST, GROWTH, SCHOOL = "np.log(invest/100)", "np.log(popgrowth/100 + 0.05)", "np.log(school/100)"

pytestmark = pytest.mark.filterwarnings("ignore::eivreg.EIVWarning")


@pytest.mark.parametrize(
    ("method", "instruments", "printed"),
    [
        ("2sls", "reduced", "3.2946 0.775 -3.0535 0.5795 1.6466 0.2431 0.5732 0.1043 -2.6068"),
        ("cue", "full", "5.8337 0.8952 -2.2571 0.6169 1.0751 0.1527 0.3605 0.0764 -1.7469"),
    ],
)
def test_growth_table_of_1994(method, instruments, printed):
    *params_and_stderrs, tvalue = map(float, printed.split())
    archived = eivreg.datasets.mrw().query("oil == 'no'")
    authors = archived.assign(school=archived.school.mask(archived.number == 73, 10.87))
    formula = f"np.log(gdp85) ~ {INVEST} + {GROWTH} + {SCHOOL}"
    for data, tolerance in ((archived, 0.008), (authors, 1.5e-4)):
        result = fit(data, method, formula, instruments=instruments)
        close([*result.params, *result.bse], params_and_stderrs, 0, tolerance)
    close(result.zero_sum_test().tvalue, tvalue, 0, 1.5e-4)


@pytest.mark.parametrize(
    ("instruments", "tvalue", "pvalue"), [("reduced", 2.437, 0.0167), ("full", 2.940, 0.0041)]
)
def test_panel_b_ev_test_counts_one_restriction(instruments, tvalue, pvalue):
    result = fit(_growth.samples()[1], formula=_growth.PANELS["B"], instruments=instruments)
    test = result.ev_test()
    assert test.df == (1, 93)
    close(test.tvalue, tvalue, 0, 6e-4)
    close(test.pvalue, pvalue, 0, 6e-5)


def test_the_command_matches_every_exact_entry(capsys):
    assert main([]) == 0
    output = capsys.readouterr().out
    assert "151 of 151 checked values match" in output
    assert "python -m eivreg.replicate klepacz" in output


def test_the_command_fails_on_a_mismatch(capsys, monkeypatch):
    monkeypatch.setattr(_davidson, "OLS_STDERRS", ("0.0398", "0.0389"))
    assert main(["davidson"]) == 1
    assert capsys.readouterr().out.count("MISMATCH") == 1


@slow
@pytest.mark.parametrize(
    ("name", "checked"), [("klepacz", 83), ("dagenais-1997", 28), ("dagenais-1994", 4)]
)
def test_simulated_tables_are_labelled_and_judged(name, checked, capsys):
    # Four draws need not meet the tolerances; .ci/run makes the full runs, which must.
    status, output = main([name, "--reps", "4"]), capsys.readouterr().out
    assert status == ("MISMATCH" in output)
    assert "stand-in design" in output
    assert f"of {checked} checked values" in output


def test_the_data_set_is_a_fresh_copy_with_its_credit():
    first = eivreg.datasets.mrw()
    first.loc[0, "gdp85"] = -1
    assert eivreg.datasets.mrw().loc[0, "gdp85"] == 4371
    assert "Durlauf" in eivreg.datasets.mrw.__doc__
