import pandas as pd
import pytest
from support import (
    FITS,
    close,
    every_fit,
    fit,
    same_fit,
)


@every_fit
def test_degenerate_dependence_is_whites_covariance(data, options):
    white = fit(data, cov_type="robust", **options)
    alone = {"groups": data.index, "use_correction": False}
    same_fit(fit(data, cov_type="cluster", cov_kwds=alone, **options), white, 1e-7)
    same_fit(fit(data, cov_type="HAC", cov_kwds={"maxlags": 0}, **options), white, 1e-7)


@pytest.mark.parametrize("name", [name for name in FITS if not name.startswith("fuller")])
def test_copies_of_a_row_add_nothing_once_clustered(data, name):
    tripled, keywords = data.loc[data.index.repeat(3)], {"use_correction": False}
    once, thrice = (
        fit(rows, cov_type="cluster", cov_kwds={**keywords, "groups": rows.index}, **FITS[name])
        for rows in (data, tripled)
    )
    # The pretest picks Fuller, whose constant depends on n, and the scatter is set by n - k.
    close(thrice.bse, once.bse, {"pretest": 3e-3, "scatter": 1e-4}.get(name, 1e-6))


def test_two_way_clusters_do_not_depend_on_their_order_or_labels(data):
    first = fit(data, cov_type="cluster", cov_kwds={"groups": ["firm", "year"]})
    labels = pd.DataFrame({"a": data.year.map("year {}".format), "b": data.firm / 7})
    same_fit(fit(data, cov_type="cluster", cov_kwds={"groups": labels}), first)
    assert first.t_test("x1").df == 39


def test_the_default_lag(data):
    same_fit(fit(data, cov_type="HAC"), fit(data, cov_type="HAC", cov_kwds={"maxlags": 7}))
