"""The choice of covariance, and the sandwich covariances, which need only an influence function."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from eivreg import _arguments
from eivreg._data.algebra.coordinates import Coordinates
from eivreg._data.rows.dependence import Clustered, Dependence, Independent, Meat, Serial
from eivreg._data.rows.tally import Tally
from eivreg._data.sample.sample import Request, Requests
from eivreg._data.table.table import as_columns
from eivreg._engine.estimate import Estimate
from eivreg._exceptions import NotAvailableError, SpecificationError
from eivreg._types import Array

KEYWORDS = {
    "robust": ("adjusted",),
    "HC0": ("adjusted",),
    "HC1": ("adjusted",),
    "nonrobust": (),
    "cluster": ("groups", "use_correction", "adjusted"),
    "HC3": ("groups", "adjusted"),
    "HAC": ("maxlags", "use_correction", "adjusted"),
    "bootstrap": ("groups", "reps", "seed", "progress", "workers"),
    "jackknife": ("groups", "progress", "workers"),
    "linearized": (),
    "rank": (),
}
MODEL_BASED = ("nonrobust", "linearized")
RESAMPLED = ("bootstrap", "jackknife")
_NO_FORMULA = {
    "nonrobust": "the method has no model of the errors' variance",
    "linearized": "it is defined for weighted regression only",
}


@dataclass(frozen=True)
class CovarianceChoice:
    """The user's cov_type and cov_kwds, checked and completed."""

    kind: str
    groups: tuple[str, ...] = ()
    maxlags: int | None = None
    use_correction: bool = False
    adjusted: bool = False
    reps: int = 999
    seed: int = 0
    progress: bool | None = None
    workers: int = 1
    # Whether the groups are the model's own default, which the summary then names.
    has_default_groups: bool = False

    @property
    def cluster(self) -> str | None:
        """The clusters that are drawn or left out, if any."""
        return self.groups[0] if self.groups else None

    def dependence(self, nobs: int) -> Dependence:
        if self.groups:
            return Clustered(self.groups, self.use_correction)
        if self.kind != "HAC":
            return Independent(self.use_correction, homoskedastic=self.kind in MODEL_BASED)
        return Serial(self.lags(nobs), self.use_correction)

    def lags(self, nobs: int) -> int:
        # Newey and West's rule, which is also statsmodels' default.
        lags = math.floor(4 * (nobs / 100) ** (2 / 9)) if self.maxlags is None else self.maxlags
        if lags >= nobs:
            raise SpecificationError(f"maxlags must be less than the number of rows, {nobs}.")
        return lags


def choose_covariance(
    cov_type: object, cov_kwds: object, requests: Requests, usual: tuple[str, ...] = ()
) -> CovarianceChoice:
    """Read cov_type and cov_kwds. `usual` are the default clusters, where groups apply."""
    kind = _arguments.choice("cov_type", cov_type, KEYWORDS)
    if cov_kwds is not None and not isinstance(cov_kwds, Mapping):
        raise SpecificationError("cov_kwds must be a dict, such as {'groups': 'firm'}.")
    given = {key: value for key, value in (cov_kwds or {}).items() if value is not None}
    for key in given:
        if key not in KEYWORDS[kind]:
            users = [other for other, keys in KEYWORDS.items() if key in keys]
            hint = f" It applies to {_arguments.quoted(users)}." if users else ""
            raise SpecificationError(
                f"cov_type={kind!r} does not take cov_kwds[{key!r}]."
                f"{hint or _arguments.suggestion(key, KEYWORDS[kind])} "
                f"{kind!r} takes {_arguments.quoted(KEYWORDS[kind]) or 'none'}."
            )
    is_usual = usual and "groups" in KEYWORDS[kind] and "groups" not in given
    groups = usual if is_usual else _request_groups(kind, given.get("groups"), requests)
    correction = given.get("use_correction", kind == "HC1" or (bool(groups) and kind != "HC3"))
    return CovarianceChoice(
        "robust" if kind == "HC0" else kind,
        groups,
        _arguments.integer("maxlags", given["maxlags"], 0) if "maxlags" in given else None,
        _arguments.flag("use_correction", correction),
        _arguments.flag("adjusted", given.get("adjusted", False)),
        _arguments.reps(given.get("reps", 999)),
        _arguments.seed(given.get("seed")) if kind == "bootstrap" else 0,
        _arguments.flag("progress", given["progress"]) if "progress" in given else None,
        _arguments.integer("workers", given.get("workers", 1), 1),
        bool(is_usual),
    )


def _request_groups(kind: str, groups: object, requests: Requests) -> tuple[str, ...]:
    if groups is None:
        if kind == "cluster":
            raise SpecificationError(
                "cov_type='cluster' needs the clusters, as in cov_kwds={'groups': 'firm'}."
            )
        return ()
    listed = as_columns(groups, 3)
    if len(listed) > 2:
        raise SpecificationError(f"groups may name one or two variables, not {len(listed)}.")
    if len(listed) == 2 and kind in (*RESAMPLED, "HC3"):
        raise SpecificationError(
            f"cov_type={kind!r} cannot draw or leave out two crossed sets of clusters. Give one, "
            "or use cov_type='cluster'."
        )
    unnamed = ["groups"] if len(listed) == 1 else ["groups[0]", "groups[1]"]
    keys = tuple(
        f"groups {value!r}" if isinstance(value, str) else label
        for label, value in zip(unnamed, listed, strict=True)
    )
    requests.update({key: Request(value, "label") for key, value in zip(keys, listed, strict=True)})
    return keys


@dataclass(frozen=True)
class Covariance:
    """The covariance `basis @ matrix @ basis.T`, kept as factors so that no precision is lost."""

    matrix: Array
    basis: Array
    clusters: tuple[int, ...] = ()
    warnings: tuple[str, ...] = ()
    # The resampled coefficients, one row for each draw.
    draws: Array | None = None
    df: float | None = None
    # Why there is no covariance at all, if there is none.
    lacking: str = ""
    # Each coefficient's degrees of freedom, where they differ.
    dfs: Array | None = None

    def df_tests(self, df_resid: int, combinations: Array | None = None) -> float:
        """The degrees of freedom of t and F tests: the least among the coefficients involved."""
        usual = min(self.clusters) - 1 if self.clusters else df_resid
        least = min(usual, self.df or usual)
        if self.dfs is None:
            return least
        involved = self.dfs if combinations is None else self.dfs[combinations.any(axis=0)]
        return min(least, float(involved.min(initial=np.inf)))

    def df_each(self, df_resid: int) -> float | Array:
        least = replace(self, dfs=None).df_tests(df_resid)
        return least if self.dfs is None else np.minimum(self.dfs, least)

    def _mapped(self, combinations: Array | None) -> Array:
        if self.lacking:
            raise NotAvailableError(self.lacking)
        return self.basis if combinations is None else combinations @ self.basis

    def of(self, combinations: Array) -> Array:
        """The covariance of `combinations @ params`."""
        mapped = self._mapped(combinations)
        product = mapped @ self.matrix @ mapped.T
        return (product + product.T) / 2

    def variances(self, combinations: Array | None = None) -> Array:
        mapped = self._mapped(combinations)
        return ((mapped @ self.matrix) * mapped).sum(axis=1)

    def stderrs(self, combinations: Array | None = None) -> Array:
        return np.sqrt(np.maximum(self.variances(combinations), 0))


def analytic(estimate: Estimate, kind: str, dependence: Dependence) -> Tally[Covariance]:
    """A model-based or a sandwich covariance: any that needs no refitting."""
    coordinates = estimate.coordinates
    if kind == "rank":
        lacking = (
            "This fit has rank intervals, in conf_int(), but no standard errors or tests. For "
            "those, fit with cov_type='bootstrap'."
        )
        return Tally.without_pass(
            lambda: Covariance(np.zeros((0, 0)), coordinates.basis, lacking=lacking)
        )
    if kind in MODEL_BASED:
        formula = estimate.own_covariance.formulas.get(kind, _NO_FORMULA[kind])
        if isinstance(formula, str):
            raise SpecificationError(
                f"cov_type={kind!r} is not valid for this fit: {formula}. Use cov_type='robust'."
            )
        return Tally.without_pass(lambda: Covariance(formula(), coordinates.basis))
    meat = dependence.tally(coordinates.rows, estimate.influence, coordinates.n_params)
    return meat.then(partial(from_meat, coordinates))


def from_meat(coordinates: Coordinates, meat: Meat) -> Covariance:
    """The sandwich covariance. The influence function holds the bread already."""
    covariance = Covariance(
        meat.matrix / coordinates.nobs, coordinates.basis, meat.clusters, df=meat.df
    )
    if len(meat.clusters) < 2 or (covariance.variances() >= 0).all():
        return covariance
    eigenvalues, vectors = np.linalg.eigh(covariance.matrix)
    warning = (
        "Two-way clustering gave a negative variance, so the negative eigenvalues of the "
        "covariance were set to zero. There are too few clusters for it; cluster one way."
    )
    repaired = (vectors * np.maximum(eigenvalues, 0)) @ vectors.T
    return Covariance(repaired, coordinates.basis, meat.clusters, (warning,))


def with_external(covariance: Covariance, root: Array, choice: CovarianceChoice) -> Covariance:
    """Add `root @ root.T`, the uncertainty of nuisance parameters that come from external data."""
    size, count = len(covariance.matrix), root.shape[1]
    matrix, draws = np.eye(size + count), covariance.draws
    matrix[:size, :size] = covariance.matrix
    if choice.kind == "bootstrap" and draws is not None:
        # Resampling the rows does not move those parameters, so each draw perturbs them too.
        draws = (
            draws
            + np.random.default_rng([choice.seed, 1]).normal(size=(len(draws), count)) @ root.T
        )
    return replace(
        covariance, matrix=matrix, basis=np.hstack([covariance.basis, root]), draws=draws
    )
