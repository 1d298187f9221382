from functools import partial

import numpy as np
import pytest
from support import (
    close,
    every_fit,
    fit,
    quiet,
    refused,
    same_fit,
)

from eivreg import EIVWarning, _limits
from eivreg._engine.inference import resampling


@quiet
def test_the_bootstrap_rebuilds_the_instruments_in_each_draw(data):
    result = fit(data, cov_type="bootstrap", cov_kwds={"reps": 20, "seed": 4})
    random = np.random.default_rng(4)
    draws = [fit(data.iloc[random.integers(1500, size=1500)]).params for _ in range(20)]
    close(result.resampled_params, draws)
    close(result.cov_params(), np.cov(draws, rowvar=False))
    close(result.conf_int(0.2), np.quantile(draws, [0.1, 0.9], axis=0).T)
    close(result.params, fit(data).params)


def test_the_cluster_bootstrap_draws_whole_clusters(data):
    result = fit(data, cov_type="bootstrap", cov_kwds={"reps": 2, "seed": 4, "groups": "firm"})
    drawn = data.firm.unique()[np.random.default_rng(4).integers(60, size=60)]
    close(result.resampled_params.iloc[0], fit(data.set_index("firm").loc[drawn]).params)


def test_an_unseeded_bootstrap_reports_a_seed_that_repeats_it(data):
    result = fit(data, cov_type="bootstrap", cov_kwds={"reps": 5})
    seed = int(str(result.summary()).split("seed ")[1].split(",")[0])
    same_fit(fit(data, cov_type="bootstrap", cov_kwds={"reps": 5, "seed": seed}), result, 0)


@every_fit
def test_resampling_agrees_with_the_analytic_covariance(data, options, brief_search):
    is_adjustable = options["method"] in ("fuller", "liml", "2sls", "gmm", "cue")
    adjusted = {"adjusted": True} if is_adjustable else {}
    expected = fit(data, cov_kwds=adjusted, **options).bse
    resampled = fit(data, cov_type="bootstrap", cov_kwds={"reps": 120, "seed": 0}, **options)
    close(resampled.bse, expected, 0.25)


def test_the_cluster_jackknife(data):
    draws = np.array([fit(data[data.year != year]).params for year in range(40)])
    result = fit(data, cov_type="jackknife", cov_kwds={"groups": "year"})
    close(result.bse, np.sqrt(39 * draws.var(axis=0)))


def test_the_jackknife_has_a_limit(data, monkeypatch):
    monkeypatch.setattr(_limits, "JACKKNIFE_FITS", 100)
    with refused("would need 1,500 fits"):
        fit(data, cov_type="jackknife")


def test_failed_bootstrap_draws_are_reported(data):
    options = {"cov_type": "bootstrap", "cov_kwds": {"reps": 100, "seed": 0}}
    with pytest.warns(EIVWarning, match="of 100 bootstrap draws failed"):
        fit(data.assign(w=data.index < 3), **options)
    with refused("More than 20% of the bootstrap draws failed"):
        fit(data.assign(w=data.index < 1), **options)


def test_the_bootstrap_shows_progress_on_request(data, capsys):
    fit(data, cov_type="bootstrap", cov_kwds={"reps": 5})
    assert not capsys.readouterr().err
    fit(data, cov_type="bootstrap", cov_kwds={"reps": 5, "progress": True})
    assert "bootstrap" in capsys.readouterr().err


FROM_SUMS = {
    "fuller": {},
    "full": {"instruments": "full", "gamma": 4, "formula": "y ~ x1 | exog(C(g)) + iv(z1)"},
    "just identified": {"method": "liml", "instruments": "geary"},
    "no intercept": {"method": "2sls", "formula": "y ~ x1 + x2 - 1 | iv(z1 + z2 + z3)"},
    "cumulant": {"method": "cumulant", "max_order": 4},
    "iterated": {"method": "cumulant", "formula": "y ~ x1", "max_order": 4, "steps": "converge"},
}


@quiet
@pytest.mark.parametrize("kind", ["bootstrap", "jackknife"])
@pytest.mark.parametrize("options", FROM_SUMS.values(), ids=FROM_SUMS)
def test_draws_from_sums_are_those_of_whole_fits(data, options, kind, monkeypatch):
    keywords = {"groups": "year"} | ({"reps": 30, "seed": 0} if kind == "bootstrap" else {})
    call = partial(fit, data, weights="weight", cov_type=kind, cov_kwds=keywords, **options)
    with monkeypatch.context() as patch:
        patch.delattr(resampling.Resampler, "on")
        quick = call()
    monkeypatch.setattr(resampling, "_MAX_STORED_SUMS", 0)
    close(quick.resampled_params, call().resampled_params, 1e-7, 1e-9)


@quiet
@pytest.mark.parametrize("method", ["fuller", "gmm"])
def test_workers_do_not_change_the_draws(data, method):
    for kind, keywords in {
        "bootstrap": {"reps": 60, "seed": 3},
        "jackknife": {"groups": "year"},
    }.items():
        one, two = (
            fit(data, method, cov_type=kind, cov_kwds={**keywords, "workers": count})
            for count in (1, 2)
        )
        close(two.resampled_params, one.resampled_params, 1e-12)
    with refused("workers"):
        fit(data, cov_type="bootstrap", cov_kwds={"workers": 0})
