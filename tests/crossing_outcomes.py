"""The GLM and Cox's model crossed with every other choice, as crossing.py does the linear model."""

import io
import itertools
import random
import warnings
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from crossing import FRAMES
from outcome_designs import Design
from support import close

from eivreg import EIVError, EIVWarning
from eivreg._engine.inference.covariance import RESAMPLED
from eivreg._engine.solve import solve
from eivreg._nonlinear.cox.model import COX
from eivreg._nonlinear.glm.model import GLM_FAMILY

# Each with the options that choose it.
METHODS = {
    "naive": {"method": "naive"},
    "corrected": {"method": "corrected"},
    "tilted": {"method": "corrected", "tilted": True},
    "simex": {"method": "simex"},
    "quadratic": {"method": "simex", "extrapolation": "quadratic"},
    "calibration": {"method": "calibration"},
    "validation": {"method": "validation"},
}
WAYS = [
    *("variance", "per row", "correlated", "product", "reliability", "uncertain", "few replicates"),
    *("table", "outcome", "outcome and size", "validated", "validated outcome", "other data"),
]
FEATURES = {
    "logit": ["", "offset", "stratified"],
    "probit": ["", "offset", "stratified"],
    "poisson": ["", "offset", "stratified", "three periods"],
    "cox": ["", "strata", "entry", "ties", "stratified"],
}
CHOICES = {
    "family": list(FEATURES),
    "method": list(METHODS),
    "way": WAYS,
    "feature": list(dict.fromkeys(itertools.chain(*FEATURES.values()))),
    "weights": [None, "weight"],
    "cov_type": [None, "HC1", "HC3", "cluster", "HAC", "bootstrap", "jackknife"],
    "frame": list(FRAMES),
}
SMALL, LARGE = 800, 7000
# How far from the true slope the approximate methods may be, beyond chance.
APPROXIMATE = {"calibration": 0.12, "quadratic": 0.2, "simex": 0.05}


@cache
def sample(design):
    return (
        design.draw(0)
        .reset_index(drop=True)
        .assign(unit=1.0, cluster=lambda data: data.index // 24)
    )


class Case(NamedTuple):
    family: str
    method: str
    way: str
    feature: str
    weights: str | None
    cov_type: str | None
    frame: str

    def __str__(self):
        return ", ".join(map(str, self))

    def design(self, nobs=SMALL):
        return Design(self.family, self.way, nobs, feature=self.feature, weights=self.weights)

    def options(self, nobs=SMALL):
        options = {} if self.method == "naive" else self.design(nobs).options(0)
        settings = {"groups": "cluster"} if self.cov_type in ("cluster", *RESAMPLED) else {}
        if self.cov_type == "bootstrap":
            settings |= {"reps": 3, "seed": 0}
        if self.cov_type == "jackknife":
            settings = {"groups": sample(self.design()).cluster % 3}
        return {"cov_type": self.cov_type, "cov_kwds": settings, **options, **METHODS[self.method]}

    def fit(self, data=None, nobs=SMALL):
        design = self.design(nobs)
        model = design.model(FRAMES[self.frame](sample(design) if data is None else data))
        with warnings.catch_warnings(action="ignore", category=EIVWarning):
            return model.fit(**self.options(nobs))


def is_offered(case):
    """What the manual says that each method takes. The test holds the library to it."""
    family, method, way, feature, _, cov_type, frame = case
    is_validated = way.startswith("validated") or way == "other data"
    is_class = way in ("table", "outcome", "outcome and size")
    has_size = not is_validated and way not in ("table", "outcome")
    is_sized = has_size or way == "outcome"
    is_checked_count = (family, method, way) == ("poisson", "validation", "validated outcome")
    takes_y = family in ("logit", "probit") or is_checked_count
    if feature not in FEATURES[family] or ("outcome" in way and not takes_y):
        return False
    if feature == "stratified" and not (way.startswith("validated") and method != "naive"):
        return False
    if frame == "dask":
        needs_memory = is_validated or method == "calibration" or cov_type in ("HAC", *RESAMPLED)
        is_built = method != "naive" and (is_class or way == "product")
        if family == "cox" or feature == "three periods" or needs_memory or is_built:
            return False
    if feature == "three periods":
        by_level = has_size and cov_type not in ("HC1", "HC3", "HAC")
        return method == "naive" or (method == "corrected" and by_level)
    return {
        "naive": True,
        "corrected": not is_validated and not (family == "probit" and has_size),
        "tilted": not is_validated and family == "poisson",
        "simex": is_sized and family != "cox",
        "quadratic": is_sized and family != "cox",
        "calibration": not (is_class or way == "validated outcome")
        and not (is_validated and family == "probit" and feature == "offset")
        and (way, feature) != ("other data", "strata"),
        "validation": way.startswith("validated"),
    }[method]


def whole_product():
    """Of the choices that are offered together."""
    return filter(is_offered, map(Case._make, itertools.product(*CHOICES.values())))


def every_pair():
    """Accepted cases that hold every pair of choices which any accepted case holds."""
    offered = list(whole_product())
    random.Random(0).shuffle(offered)
    pairs = {case: set(itertools.combinations(enumerate(case), 2)) for case in offered}
    seen, cases = set(), []
    for least in range(21, 0, -2):
        for case in offered:
            if len(pairs[case] - seen) >= least:
                seen |= pairs[case]
                cases.append(case)
    return cases


def refusals():
    """Each refused combination of a family, a method and one more choice."""
    plain = Case("logit", "naive", "variance", "", None, None, "pandas")
    for family, method in itertools.product(FEATURES, METHODS):
        way = "validated" if method == "validation" else "variance"
        base = plain._replace(family=family, method=method, way=way)
        others = [
            base._replace(way=each) for each in WAYS if "outcome" not in each or family != "cox"
        ]
        others += [base._replace(feature=each) for each in FEATURES[family] if each != "stratified"]
        cases = [*others, base._replace(frame="dask")] if is_offered(base) else [base]
        # A Poisson count is no outcome to misclassify, but it may be validated.
        cases = [each for each in cases if family != "poisson" or "outcome" not in each.way]
        yield from dict.fromkeys(case for case in cases if not is_offered(case))


def declared_options():
    methods = GLM_FAMILY.methods + COX.methods
    return {name for method in methods for name in method.option_names}


def check_identities(case, result):
    file = io.BytesIO()
    result.save(file)
    loaded = type(result).load(io.BytesIO(file.getvalue()))
    assert str(loaded.summary()) == str(result.summary())
    solved = solve(loaded._fit.family, loaded._fit.sample, loaded._fit.call)
    close(solved.estimate.params, result.params, 1e-9, 1e-12)
    # Lags follow the order of the rows, and so do random draws.
    data = sample(case.design())
    other = case._replace(frame="pandas").fit(
        data if case.cov_type in ("HAC", "bootstrap") else data.sample(frac=1, random_state=0)
    )
    close(other.params, result.params, 1e-7, 1e-9)
    close(other.bse, result.bse, 1e-6)


def check_truth(case):
    if case.method != "naive":
        result = case._replace(cov_type=None, frame="pandas").fit(nobs=LARGE)
        at, true = int(result.params.index[0] == "Intercept"), case.design().slope
        allowed = 3.5 * result.bse.iloc[at] + APPROXIMATE.get(case.method, 0) * true
        close(result.params.iloc[at], true, 0, allowed)


def check_influence(case):
    """Against the derivative in the weights of the rows, or of whole absorbed levels."""
    if case.method == "validation" or (case.method, case.way) == ("naive", "few replicates"):
        # They take as known their control variate's coefficients, and the replicates' offsets.
        return
    case = case._replace(weights=case.weights or "unit", cov_type=None, frame="pandas")
    data, estimate = sample(case.design()), case.fit()._fit.solution.estimate
    rows, basis = estimate.coordinates.rows, estimate.coordinates.basis
    influence = (
        basis @ rows.collect(lambda block: block.weighted(estimate.influence(block))) / rows.nobs
    )
    units = (
        data.group[case.fit()._fit.sample.labels()]
        if case.feature == "three periods"
        else data.index
    )
    totals = pd.DataFrame(influence.T).groupby(np.asarray(units)).sum()
    signs = np.sign(totals / totals.abs().sum()).sum(axis=1)
    moved = (
        1e-5
        * signs.reindex(data.group if case.feature == "three periods" else data.index)
        .fillna(0)
        .to_numpy()
    )
    above, below = (
        case.fit(data.assign(**{case.weights: data[case.weights] * (1 + step)})).params
        for step in (moved, -moved)
    )
    # The rational extrapolation holds its metric fixed, and a calibration the strata's means.
    is_rough = case.method == "simex" or (case.method, case.feature) == ("calibration", "strata")
    expected = ((above - below) / 2e-5).to_numpy()
    close(signs @ totals, expected, 0, (0.03 if is_rough else 1e-6) * np.abs(expected).max())


def check_advice(result):
    for outcome in result._fit.answer.checks.values():
        if outcome.status == "failed" and "fit(" in outcome.message:
            call = outcome.advice.call(result._fit.solution)
            with warnings.catch_warnings(action="ignore", category=EIVWarning):
                followed = result.model.fit(**call.arguments)
            assert followed._answer.covariance.clusters == result._answer.covariance.clusters


def check(case):
    """The reason if the combination is refused, and else None once all that it must holds."""
    try:
        result = case.fit()
    except EIVError as error:
        return str(error)
    check_identities(case, result)
    check_truth(case)
    check_influence(case)
    check_advice(result)
    return None
