from support import FITS, SINGLE, close, fit, same_fit


def test_the_pretest_follows_the_ev_test(data):
    fuller = fit(data, formula="y ~ t1 + t2 | exog(w)")
    pvalue = fuller.ev_test().pvalue
    kept, switched = (fuller.model.fit("pretest", level=pvalue * by) for by in (0.99, 1.01))
    same_fit(kept, fuller.model.fit("ols"))
    same_fit(switched, fuller)
    assert (kept.instrumented, switched.instrumented) == ([], ["t1", "t2"])
    assert "Pretest chose: OLS" in " ".join(str(kept.summary()).split())


def test_the_pretest_can_instrument_only_the_suspects(data):
    result = fit(data, formula="y ~ t2 + x1 | exog(w)", per_variable=True, **FITS["pretest"])
    expected = fit(data, formula=SINGLE)
    assert result.instrumented == ["x1"]
    assert list(result.params.index) == ["Intercept", "t2", "x1", "w"]
    close(result.params, expected.params)
    close(result.bse, expected.bse)
    assert "instrumenting x1" in str(result.summary())
    assert list(result.ev_test().tvalues.index) == ["t2", "x1"]
