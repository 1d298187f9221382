import numpy as np
import pytest
from support import every_fit, fit, make_data, refused

from eivreg import EIVError, EIVWarning


def test_errors_and_warnings_have_the_usual_bases():
    assert issubclass(EIVError, ValueError)
    assert issubclass(EIVWarning, UserWarning)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "fuler"}, "Did you mean 'fuller'"),
        ({"instrument": "full"}, "Did you mean 'instruments'"),
        ({"instruments": "ful"}, "Did you mean 'full'"),
        ({"instruments": ["z1", "z8"]}, "Unknown instruments 'z8'"),
        ({"instruments": "w"}, r"iv\(w\)"),
        ({"instruments": "none"}, "Too few instruments: 0 for the 2"),
        ({"instruments": ["z3"]}, "Too few instruments: 1 for the 2"),
        ({"method": "ols", "instruments": "full"}, "does not apply to method='ols'"),
        ({"method": "liml", "gamma": 1}, "does not apply to method='liml'"),
        ({"reliability": {"x1": 0.9}}, "but to .*'corrected', 'weighted'"),
        ({"gamma": -1}, "gamma must be 0 or more"),
        ({"gamma": np.nan}, "gamma must be a finite number"),
        ({"method": "gmm", "steps": 0}, "steps must be a whole number"),
        ({"method": "pretest", "level": 5}, "level must lie strictly between"),
        ({"method": "cumulant", "max_order": 2}, "max_order must be a whole number, 3 or more"),
        ({"method": "cumulant", "max_order": 40}, "The limit is 200 equations"),
        ({"use_t": "no"}, "True or False"),
        ({"groups": "firm"}, "belongs in cov_kwds"),
        ({"cov_type": "HC4"}, "Unknown cov_type 'HC4'"),
        ({"method": "wald", "cov_type": "HC3"}, "HC3 is not valid"),
        ({"cov_type": "HC3", "cov_kwds": {"groups": ["firm", "year"]}}, "two crossed"),
        ({"instruments": "none", "partialled": True}, "has none of them"),
        ({"cov_kwds": {"groups": "firm"}}, "applies to 'cluster'"),
        ({"cov_type": "HAC", "cov_kwds": {"maxlag": 2}}, "Did you mean 'maxlags'"),
        ({"cov_type": "HAC", "cov_kwds": {"maxlags": -1}}, "maxlags must be a whole number, 0"),
        ({"cov_type": "HAC", "cov_kwds": {"maxlags": 1500}}, "less than the number of rows"),
        ({"cov_type": "cluster"}, "needs the clusters"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": ["firm", "year", "g"]}}, "one or two"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": np.ones(1500)}}, "single cluster"),
        ({"cov_type": "bootstrap", "cov_kwds": {"groups": np.ones(1500)}}, "single cluster"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": [None, *range(1499)]}}, "missing in 1 of"),
        ({"method": "gmm", "cov_type": "cluster", "cov_kwds": {"groups": "g"}}, "only 3 clusters"),
        ({"cov_type": "bootstrap", "cov_kwds": {"groups": ["firm", "year"]}}, "two crossed"),
        ({"cov_type": "linearized"}, "weighted regression only"),
        ({"method": "cumulant", "cov_type": "nonrobust"}, "not valid for this fit"),
        ({"method": "wald", "cov_type": "jackknife"}, "jackknife is not valid"),
        ({"method": "ols", "cov_kwds": {"adjusted": True}}, "has none of them"),
        ({"weights": np.full(1500, -1)}, "must not be negative"),
        ({"weights": np.zeros(1500)}, "No rows are left"),
        ({"weights": "g"}, "'g' must hold numbers"),
    ],
)
def test_bad_options(data, options, message):
    with refused(message):
        fit(data, **options)


@every_fit
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(x1=3.0), "'x1' is constant"),
        (lambda d: d.assign(w=0.1), "'w' is constant"),
        (lambda d: d.assign(w=d.w * 50 + 2.0**60), "'w' is constant"),
        (lambda d: d.assign(y=0), "'y' is constant"),
        (lambda d: d.assign(x2=d.x1 * 2 - d.w), "'x2' is collinear with 'w', 'x1'"),
        (lambda d: d.assign(x2=d.x2.mask(d.index == 4, -np.inf)), "'x2' is infinite in 1 row"),
        (lambda d: d.assign(w=np.nan), r"No rows are left.*w \(300\)"),
        (lambda d: d.iloc[:4], "Too few rows"),
        (lambda d: d.iloc[:0], "no rows"),
    ],
)
def test_bad_data(options, change, message):
    with refused(message):
        fit(change(make_data(300)), **options)
