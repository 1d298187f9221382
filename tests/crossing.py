"""Every method crossed with every other choice that a user makes, and what each must satisfy.

The methods, their options and the covariances come from their declarations. A test checks that each
declared option is either part of a way below or known to be mere tuning.
"""

import io
import itertools
import random
import warnings
from functools import cache
from typing import NamedTuple

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
from support import close

from eivreg import EIV, EIVError, EIVResults, EIVWarning
from eivreg._data.effects.demeaning import UNIT
from eivreg._engine.call import Call
from eivreg._engine.inference.covariance import KEYWORDS, MODEL_BASED, RESAMPLED
from eivreg._engine.solve import prepare, solve
from eivreg._linear.family import LINEAR

# The errors of x and y have this SD, or this root mean square, and the true slope is 1. All of y's
# noise is measurement error, so that the assumptions of every method hold at once.
SD, CV = 0.6, 0.05
BOTH = {"x": SD, "y": SD}
RATES = {"sensitivity": 0.85, "specificity": 0.9}


class Way(NamedTuple):
    """How the errors are made known: the formula up to the bar, its instruments, and options."""

    terms: str
    options: dict = {}  # noqa: RUF012
    iv: str = ""
    # Other options that say the same.
    same: tuple = ()


WAYS = {
    "nothing": Way("y ~ x"),
    "iv": Way("y ~ x", iv="z"),
    "lewbel": Way("y_spread ~ x_spread", iv="lewbel(w)"),
    "reliability": Way("y ~ x", {"reliability": "of the sample"}),
    "constant": Way(
        "y ~ x",
        {"error_sd": BOTH},
        same=({"error_sd": {"x": "sd", "y": "sd"}}, {"error_cov": {"x": SD**2, "y": SD**2}}),
    ),
    "uncertain": Way("y ~ x", {"error_cov": {"x": SD**2, "y": SD**2}, "uncertainty": {"x": 0.005}}),
    "per row": Way("y ~ x_rows", {"error_sd": {"x_rows": "sd_rows", "y": SD}}),
    "correlated": Way(
        "y_shared ~ x",
        {"error_sd": {"x": SD, "y_shared": SD}, "error_corr": 0.5},
        same=({"error_sd": {"x": "sd", "y_shared": SD}, "error_corr": 0.5},),
    ),
    "cv": Way("y_cv ~ x_cv", {"error_cv": {"x_cv": CV, "y_cv": CV}}),
    "replicates": Way("replicates(y, y_again) ~ replicates(x, x_again)"),
    "ragged replicates": Way("replicates(y, y_some) ~ replicates(x, x_some)"),
    "square": Way(
        "y_square ~ x + I(x**2)", {"error_sd": {"x": SD}}, same=({"error_sd": {"x": "sd"}},)
    ),
    "label": Way("y_kind ~ label", {"misclassification": RATES}),
    "outcome": Way(
        "test ~ share", {"misclassification": {"test": RATES}, "error_sd": {"share": 0.1}}
    ),
    "limits": Way(
        "y_limited ~ x_limited",
        {
            "error_sd": {"x_limited": SD, "y_limited": SD},
            "upper_limits": {"y_limited": "is_low"},
            "lower_limits": {"x_limited": "is_high"},
        },
    ),
    "validated": Way("y ~ validated(x, checked)"),
    "chances": Way("y ~ validated(x, chosen)", {"validation_prob": "chance"}),
    "other data": Way("y ~ validated(x, checked)", {"calibration_data": "another sample"}),
}
# What a method needs beside its way, if it declares the option.
NEEDED = {"time": "t", "order_by": "z"}
TUNING = {
    *("instruments", "partialled", "gamma", "steps", "max_order", "tail", "level", "per_variable"),
    *("ddof", "strict", "absolute_errors", "equivariant", "ma_order", "depth", "leads"),
}
# The methods whose covariance leaves out something estimated, with what that is.
TO_FIRST_ORDER = {
    "scatter": "its weights",
    ("weighted", "cv"): "Linnet's weights",
    "validation": "the coefficients of its control variate",
    "feldstein": "its weight on OLS",
    "rank": "the ranks",
    "griliches-hausman": "its GMM weights",
}
EFFECTS = {"none": "", "dummies": "C(g)", "one factor": "absorb(g)", "two factors": "absorb(g + f)"}
FRAMES = {
    "pandas": lambda data: data,
    "polars": lambda data: pl.DataFrame({name: data[name].to_numpy() for name in data}),
    "dask": lambda data: dd.from_pandas(data, npartitions=2),
}
CHOICES = {
    "method": [method.name for method in LINEAR.methods],
    "way": list(WAYS),
    "weights": [None, "uneven", "by_length"],
    "effects": list(EFFECTS),
    "cov_type": [None, *(kind for kind in KEYWORDS if kind != "HC0")],
    "frame": list(FRAMES),
}
# The groups of a sample for identities, and of one for the truth.
SMALL = 90
LARGE = {"none": 3000, "dummies": 250, "one factor": 3000, "two factors": 1500}


@cache
def sample(groups, effects, seed=0):
    """Workers g in firms f for 2 to 7 periods t. Longer groups have higher x and larger errors."""
    random = np.random.default_rng([seed, groups])
    lengths = random.choice([2, 3, 4, 7], groups)
    g, t = np.nonzero(np.arange(7) < lengths[:, None])
    shocks, firms = random.chisquare(1, (groups, 7)), random.integers(groups // 4, size=(groups, 7))
    for period in range(1, 7):
        shocks[:, period] += 0.6 * shocks[:, period - 1]
        firms[:, period] = np.where(
            random.random(groups) < 0.3, firms[:, period], firms[:, period - 1]
        )
    f, nobs = firms[g, t], len(g)
    level = random.normal(size=groups)[g] / 2 + lengths[g] / 4
    effect = np.zeros(nobs) if effects == "none" else level.copy()
    if effects == "two factors":
        effect += random.normal(size=groups)[f] / 2
    w, noise, again, *errors = random.normal(size=(6, nobs))
    true = 0.7 * shocks[g, t] + level + effect / 2 + 0.3 * w
    spread = level + random.normal(0, np.exp(w / 2))
    kind = 1 * (random.random(nobs) < 0.3 + 0.03 * lengths[g])
    share, is_repeated = random.uniform(0.15, 0.75, nobs), random.random(nobs) < 0.6
    sick = random.random(nobs) < share + 0.1 * np.tanh(effect)
    moves = pd.Series(f).groupby(g).transform("nunique").to_numpy() > 1
    sd_rows, chance = (
        SD * np.where(moves, 1.3, 0.6) * random.uniform(0.7, 1.3, nobs),
        0.2 + 0.1 * lengths,
    )
    return pd.DataFrame(
        {
            **{"g": g, "t": t, "f": f, "w": w, "z": random.normal(true, 0.7), "cluster": g % 30},
            **{"uneven": random.lognormal(0, 0.7, nobs), "by_length": 1 / lengths[g] ** 2},
            **{"x": true + SD * errors[0], "y": true + effect + SD * noise, "sd": SD},
            **{"x_again": true + SD * errors[1], "y_again": true + effect + SD * again},
            "x_some": np.where(is_repeated, true + SD * errors[1], np.nan),
            "y_some": np.where(is_repeated, true + effect + SD * again, np.nan),
            **{"x_rows": true + sd_rows * errors[0], "sd_rows": sd_rows},
            "y_shared": true + effect + SD * (0.5 * errors[0] + 0.75**0.5 * noise),
            "x_cv": (true + 8) * (1 + CV * errors[0]),
            "y_cv": (true + 8 + effect) * (1 + CV * noise),
            **{"x_spread": spread + SD * errors[0], "y_spread": spread + effect + SD * noise},
            "y_square": true + 0.1 * true**2 + effect + 2 * noise,
            "label": 1 * (random.random(nobs) < np.where(kind, 0.85, 0.1)),
            "y_kind": kind + effect + SD * noise,
            "test": 1 * (random.random(nobs) < np.where(sick, 0.85, 0.1)),
            "y_limited": np.maximum(true + effect + SD * noise, 1),
            "x_limited": np.minimum(true + SD * errors[0], 5),
            **{"is_low": true + effect + SD * noise < 1, "is_high": true + SD * errors[0] > 5},
            "share": share + 0.1 * errors[2],
            "checked": np.where(random.random(nobs) < 0.7, true, np.nan),
            "chosen": np.where(random.random(groups)[g] < chance[g], true, np.nan),
            **{"chance": chance[g], "true": true, "unit": 1.0},
        }
    )


class Case(NamedTuple):
    method: str
    way: str
    weights: str | None
    effects: str
    cov_type: str | None
    frame: str

    def __str__(self):
        return ", ".join(map(str, self))

    def formula(self, effects=None):
        way, effects = WAYS[self.way], EFFECTS[self.effects] if effects is None else effects
        # A line has no controls.
        exact = ["w"] if self.way == "lewbel" or effects or self.weights == "uneven" else []
        if effects.startswith("C("):
            exact.append(effects)
        roles = [f"exog({' + '.join(exact)})"] if exact else []
        roles += [effects] if effects.startswith("absorb") else []
        roles += [f"iv({way.iv})"] if way.iv else []
        return f"{way.terms} | {' + '.join(roles)}" if roles else way.terms

    def options(self, data, described=None):
        declared = LINEAR.by_name[self.method].option_names
        options = {name: value for name, value in NEEDED.items() if name in declared}
        options |= WAYS[self.way].options if described is None else described
        if "reliability" in options:
            weights = None if self.weights is None else data[self.weights]
            variances = np.cov(data.x, data.y, aweights=weights).diagonal()
            options["reliability"] = dict(zip("xy", (1 - SD**2 / variances).round(6), strict=True))
        if "calibration_data" in options:
            options["calibration_data"] = sample(data.g.max() + 1, self.effects, seed=1)
        settings = {"groups": "cluster"} if self.cov_type in ("cluster", *RESAMPLED) else {}
        if self.cov_type == "bootstrap":
            settings |= {"reps": 4, "seed": 0}
        if self.cov_type == "jackknife":
            # Few groups take few fits, but these methods need more groups than moments.
            needs_more = self.method in ("cumulant", "griliches-hausman")
            settings = settings if needs_more else {"groups": data.g % 4}
        return {"method": self.method, "cov_type": self.cov_type, "cov_kwds": settings, **options}

    def model(self, data, effects=None):
        frame = FRAMES[self.frame](data)
        return EIV.from_formula(self.formula(effects), frame, weights=self.weights)

    def fit(self, data, effects=None, described=None, **changes):
        with warnings.catch_warnings(action="ignore", category=EIVWarning):
            return self.model(data, effects).fit(**self.options(data, described) | changes)


@cache
def _model(way, weights, effects, frame):
    case = Case("ols", way, weights, effects, None, frame)
    try:
        return case.model(sample(SMALL, effects))
    except EIVError:
        return None


@cache
def is_offered(case):
    """Whether the call is accepted, which seldom takes a fit to find out."""
    if not set(WAYS[case.way].options) <= set(LINEAR.by_name[case.method].option_names):
        return False
    if (case.method, case.way) == ("weighted", "cv") and "|" in case.formula():
        # Linnet's line takes no controls.
        return False
    if case.frame == "polars" or case.weights == "by_length":
        return is_offered(
            case._replace(
                frame=case.frame.replace("polars", "pandas"), weights=case.weights and "uneven"
            )
        )
    if case.frame == "dask":
        # Dask is slow to ask, and refuses nothing for its weights, its dummies or its model.
        plain = case._replace(weights=None, effects=case.effects.replace("dummies", "none"))
        plain = plain._replace(cov_type="robust") if case.cov_type in MODEL_BASED else plain
        if not is_offered(case._replace(frame="pandas")):
            return False
        if plain != case:
            return is_offered(plain)
    if (model := _model(case.way, case.weights, case.effects, case.frame)) is None:
        return False
    options = case.options(sample(SMALL, case.effects))
    call = Call(*(options.pop(key) for key in ("method", "cov_type", "cov_kwds")), None, options)
    try:
        run = prepare(LINEAR, model._sample, call)
        # Only the estimate tells whether it has a model-based covariance.
        formulas = run().estimate.own_covariance.formulas if case.cov_type in MODEL_BASED else None
    except EIVError:
        return False
    return formulas is None or callable(formulas.get(case.cov_type))


def may_lack_a_level(case):
    """The one refusal of an offered call: some groups have no row in the validation sample."""
    return LINEAR.by_name[case.method].uses_truth and case.effects == "dummies"


def whole_product():
    return map(Case._make, itertools.product(*CHOICES.values()))


def _pairs(case):
    return set(itertools.combinations(enumerate(case), 2))


def every_pair():
    """Cases that hold every pair of choices, in a call that is accepted if there is one."""
    chooser, values = random.Random(0), list(CHOICES.values())
    plain = [Case(*pair, None, "none", None, "pandas") for pair in itertools.product(*values[:2])]
    served = [
        each
        for case in plain
        for each in (case, case._replace(effects="one factor"))
        if is_offered(each)
    ]
    wanted = [
        ((i, a), (j, b))
        for i, j in itertools.combinations(range(len(values)), 2)
        for a, b in itertools.product(values[i], values[j])
    ]
    left, cases = set(wanted), []
    for pair in wanted:
        if pair not in left:
            continue

        def around(case, pair=pair):
            return Case._make(dict(pair).get(i, value) for i, value in enumerate(case))

        bases = [case for case in served if around(case)[:2] == case[:2]]
        tried = []
        for base in chooser.choices(bases, k=40) if bases else ():
            tried.append(around((*base[:2], *map(chooser.choice, values[2:]))))
        tried.sort(key=lambda case: -len(_pairs(case) & left))
        offered = next(filter(is_offered, [*tried[:12], *map(around, bases)]), None)
        cases.append(offered or around(plain[0]))
        left -= _pairs(offered) if offered else {pair}
    return list(dict.fromkeys(cases))


def _same(first, second, stderrs=True, rtol=1e-6):
    names = [name for name in first.params.index if name != "Intercept" and "C(" not in name]
    close(second.params[names], first.params[names], rtol, 1e-8)
    if stderrs and hasattr(first, "bse"):
        close(second.bse[names], first.bse[names], rtol)


def check_identities(case, result, data):
    """The same thing, said in two ways."""
    file = io.BytesIO()
    result.save(file)
    loaded = EIVResults.load(io.BytesIO(file.getvalue()))
    assert str(loaded.summary()) == str(result.summary())
    close(
        solve(LINEAR, loaded._fit.sample, loaded._fit.call).estimate.params,
        result.params,
        1e-9,
        1e-12,
    )

    # Dask lacks some covariances, so its default may be another.
    if case.frame == "dask":
        case = case._replace(cov_type=case.cov_type or result.cov_type)
    case, unchanged = case._replace(frame="pandas"), {}
    if result.cov_type == "cluster" and not result._fit.call.cov_kwds:
        unchanged = {"cov_kwds": None}
    # Lags follow the order of the rows, and so do random draws.
    other = data if case.cov_type == "HAC" else data.sample(frac=1, random_state=0)
    _same(result, case.fit(other, **unchanged), stderrs=case.cov_type != "bootstrap")
    for described in WAYS[case.way].same:
        # With per-row errors, the model-based covariances are other formulas.
        if case.cov_type not in MODEL_BASED:
            _same(result, case.fit(data, described=described, **unchanged))


@cache
def check_dummies(method, way, weights, effects):
    """Validated rows cannot estimate a dummy for each level, so their methods differ by design."""
    case = Case(method, way, weights, effects, "HC0", "pandas")
    if (
        "absorb" not in EFFECTS[effects]
        or LINEAR.by_name[method].uses_truth
        or not is_offered(case)
    ):
        return
    # Few firms, which the workers connect, so that their dummies are not collinear.
    data = sample(SMALL, effects).eval("f = f % 9")
    absorbed, dummies = (
        case.fit(data),
        case.fit(data, "C(g)" if effects == "one factor" else "C(g) + C(f)"),
    )
    # York's and GMM's weights move the coefficients of dummies, and so the residuals.
    is_moved = way == "lewbel" or method in ("gmm", "weighted")
    close(absorbed.bse.iloc[0], dummies.bse.iloc[1], 0.1 if is_moved else 0.01)
    if way == "lewbel":
        # Beside dummies z is centred as Lewbel published it, with a warning where that matters.
        close(absorbed.params.iloc[0], dummies.params.iloc[1], 0, absorbed.bse.iloc[0] / 4)
    else:
        _same(absorbed, dummies, stderrs=False)


@cache
def check_truth(method, way, weights, effects):
    """On one large sample. The estimate does not depend on the frame, and hardly on cov_type."""
    if not LINEAR.by_name[method].corrects:
        return
    data = sample(LARGE[effects], effects)
    if (method, way) == ("censored", "nothing"):
        # That call says that x is exact.
        data = data.assign(x=data.true)
    result = Case(method, way, weights, effects, None, "pandas").fit(data)
    slope = int(result.params.index[0] == "Intercept")
    low, high = result.conf_int().iloc[slope]
    gap = (result.params.iloc[slope] - 1) / ((high - low) / 2 / 1.96)
    assert abs(gap) < 4, f"the slope is {gap:.1f} standard errors from the truth"


@cache
def check_influence(method, way, weights, effects):
    """Against the derivative in the weights of the rows, or with effects of whole groups."""
    declared = LINEAR.by_name[method]
    if not declared.is_smooth or {method, (method, way)} & TO_FIRST_ORDER.keys():
        return
    # Dummies are held against their factor. A second factor's leverages move with the weights.
    if effects in ("dummies", "two factors"):
        return
    case = Case(method, way, weights or "unit", effects, "robust", "pandas")
    if not is_offered(case):
        return
    data = sample(SMALL if effects == "none" else 1500, effects)
    options = case.options(data)
    # Surplus conditions add terms that vanish only in the limit.
    if "max_order" in declared.option_names:
        options["max_order"] = 3
    if "instruments" in declared.option_names and way != "iv":
        options |= {
            "cov_kwds": {"adjusted": True},
            "instruments": "none" if way == "lewbel" else "durbin",
        }
    result = case.fit(data, **options)
    estimate, slope = result._fit.solution.estimate, int(result.params.index[0] == "Intercept")
    # A method that uses only the replicates' mean takes their offsets as known, and warns.
    if way == "ragged replicates" and not (
        estimate.described and estimate.described.errors.is_replicated
    ):
        return
    rows = estimate.coordinates.rows
    influence = rows.collect(lambda block: block.weighted(estimate.influence(block))) / rows.nobs
    units = data.index.to_series() if effects == "none" else data.g
    totals = pd.Series(estimate.coordinates.basis[slope] @ influence).groupby(units).sum()
    moved = np.sign(totals)[units].to_numpy() * 1e-5
    above, below = (
        case.fit(data.assign(**{case.weights: data[case.weights] * (1 + step)}), **options)
        for step in (moved, -moved)
    )
    derivative = (above.params.iloc[slope] - below.params.iloc[slope]) / 2e-5
    # Beside effects the leverage of w moves too, and Fuller's constant counts the rows.
    close(
        totals.abs().sum(), derivative, 1e-4 if effects == "none" and method != "fuller" else 0.05
    )


def check_advice(case, model, result, options):
    for name, outcome in result._fit.answer.checks.items():
        if outcome.status != "failed" or "fit(" not in outcome.message:
            continue
        call = outcome.advice.call(result._fit.solution)
        assert str(call) in outcome.message
        with warnings.catch_warnings(action="ignore", category=EIVWarning):
            followed = model.fit(**call.arguments)
        assert call.arguments != result._fit.solution.call.arguments, name
        assert followed.model._sample.recipe.weights == case.weights
        if result._answer.covariance.clusters and name != "choice of clusters":
            # The default clusters may be named, and another method may use other rows.
            ours, theirs = (each._fit for each in (result, followed))
            is_same = theirs.answer.covariance.clusters == ours.answer.covariance.clusters
            by_default = theirs.solution.choice.groups == ours.solution.choice.groups == (UNIT,)
            assert is_same or by_default, name
        for option in WAYS[case.way].options:
            is_replaced = option == "reliability" and "error_sd" in call.options
            is_taken = option in LINEAR.by_name[call.method].option_names
            assert call.options.get(option) is options[option] or is_replaced or not is_taken, name


def spoilt(data):
    """With a far row in a large cluster, and a y that no error explains, so that checks fail."""
    data, random = data.copy(), np.random.default_rng(0)
    for name in data:
        if name.startswith(("x", "y")) or name in ("z", "checked", "chosen"):
            data.loc[5, name] += 60 if name[0] == "y" else 30
        if name.startswith("y"):
            data[name] += random.exponential(size=len(data)) * (1 + data.true.abs()) / 3
    return data


def check(case):
    """The reason if the combination is refused, and else None once all that it must holds."""
    data = sample(SMALL, case.effects)
    try:
        result = case.fit(data)
    except EIVError as error:
        return str(error)
    check_identities(case, result, data)
    for each in check_dummies, check_truth, check_influence:
        each(*case[:4])
    data = spoilt(data)
    model, options = case.model(data), case.options(data)
    try:
        with warnings.catch_warnings(action="ignore", category=EIVWarning):
            result = model.fit(**options)
    except EIVError:
        return None
    check_advice(case, model, result, options)
    return None
