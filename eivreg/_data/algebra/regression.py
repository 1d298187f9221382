"""The regression in working coordinates, which every estimator starts from.

The error-free regressors W are made orthonormal. The mismeasured regressors X and the response y
have W partialled out and unit length. This is an exact change of parameters that removes the
user's units and origins, so no estimator has to think about them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from eivreg._arguments import quoted
from eivreg._data.algebra.coordinates import Coordinates
from eivreg._data.algebra.moments import Features, lengths, moment_root, triangular
from eivreg._data.rows.blocks import Block, Rows, Scorer
from eivreg._data.rows.layout import ONES, RESPONSE, Layout
from eivreg._data.rows.tally import Tally
from eivreg._exceptions import EIVError
from eivreg._types import Array

_EPS = float(np.finfo(float).eps)
# A regressor is collinear if its residual is relatively smaller than this.
_COLLINEARITY_TOLERANCE = 1e-10
# The fit is exact if the residual of y is relatively smaller than this.
_EXACT_FIT_TOLERANCE = 1e-13


@dataclass(frozen=True)
class Regression(Coordinates):
    """The working variables [W, X, y], as columns of coefficients on the features."""

    layout: Layout
    features: Features
    root: Array
    variables: Array
    # Upper triangular; its cross-product is the second moments of [X, y].
    factor: Array
    # The size of one working unit of [X, y] in the user's units.
    units: Array
    # The coefficients that combine the user's regressors into a constant, if any do.
    constant: Array | None

    @property
    def least_squares(self) -> "Regression":
        return self

    @property
    def has_constant(self) -> bool:
        return self.constant is not None

    @property
    def n_controls(self) -> int:
        return len(self.layout.error_free)

    @property
    def is_demeaned(self) -> bool:
        return self.layout.is_demeaned

    @property
    def slope_names(self) -> list[str]:
        return self.layout.named(self.layout.mismeasured)

    @property
    def to_slopes(self) -> Array:
        """The combinations of the user's coefficients that are the working slopes."""
        layout = self.layout
        chosen = [layout.coefficients.index(variable) for variable in layout.mismeasured]
        return np.eye(len(self.names))[chosen] * (self.units[:-1] / self.units[-1])[:, None]

    @property
    def n_mismeasured(self) -> int:
        return len(self.layout.mismeasured)

    @property
    def controls(self) -> Array:
        return self.variables[:, : self.n_controls]

    @property
    def mismeasured(self) -> Array:
        return self.variables[:, self.n_controls : -1]

    @cached_property
    def moments(self) -> Array:
        """The second moments of [X, y]."""
        return self.factor.T @ self.factor

    @cached_property
    def means(self) -> Array:
        """The mean of each feature."""
        return self.root[ONES] * self.root[ONES, ONES]

    @cached_property
    def centred(self) -> Array:
        """[X, y] less their means, but with W not partialled out."""
        chosen = [*self.layout.mismeasured, RESPONSE]
        vectors = np.eye(self.features.size)[:, chosen]
        vectors[ONES] = -self.means[chosen]
        return vectors * (self.rows.origin.scale[chosen] / self.units)

    @cached_property
    def within_variances(self) -> Array:
        """The variances of [X, y] after any fixed effects are absorbed."""
        return lengths(self.root @ self.centred) ** 2

    @cached_property
    def _before_demeaning(self) -> tuple[Array, Array, Array]:
        """The means of [X, y], their factors to working units, and their variances."""
        chosen = [*self.layout.mismeasured, RESPONSE]

        def sums(block: Block) -> tuple[Array, Array]:
            values = block.before_demeaning().values()[chosen]
            return block.weighted(values).sum(axis=1), block.weighted(values * values).sum(axis=1)

        means, squares = (total / self.nobs for total in self.rows.sum(sums))
        factors = self.rows.origin_before_demeaning.scale[chosen] / self.units
        return means, factors, (squares - means * means) * factors**2

    @property
    def variances(self) -> Array:
        return self._before_demeaning[2] if self.layout.is_demeaned else self.within_variances

    def deviations(self) -> Scorer:
        """Each row's [X, y] less their means, before any fixed effects are absorbed."""
        if not self.layout.is_demeaned:
            return self.scorer(self.centred)
        chosen, (means, factors, _) = [*self.layout.mismeasured, RESPONSE], self._before_demeaning
        return lambda block: (
            (block.before_demeaning().values()[chosen] - means[:, None]) * factors[:, None]
        )

    def scorer(self, vectors: Array) -> Scorer:
        """Return a scorer of the variables whose coefficients on the features are `vectors`."""
        return self.features.scorer(vectors)

    def distances(self, also: Array | None = None) -> Scorer:
        """Each row's squared Mahalanobis distance in [X, y], plus its squares of `also`."""
        vectors = self.variables[:, self.n_controls :]
        if not self.is_exact:
            vectors = vectors @ np.linalg.inv(self.factor)
        values = self.scorer(vectors if also is None else np.hstack([vectors, also]))
        return lambda block: np.square(values(block)).sum(axis=0)

    @property
    def total_squares(self) -> Array:
        """The mean squares of [X, y] behind an R-squared: centred if there is a constant."""
        if self.has_constant:
            return self.variances
        chosen, origin = [*self.layout.mismeasured, RESPONSE], self.rows.origin
        means = origin.center[chosen] + origin.scale[chosen] * self.means[chosen]
        return self.variances + (means / self.units) ** 2

    def inner(self, left: Array, right: Array) -> Array:
        """The mean products of variables."""
        return (self.root @ left).T @ (self.root @ right)

    def with_slopes(self, slopes: Array) -> Array:
        """Extend slopes to all working coefficients, for a residual that is orthogonal to W."""
        return np.concatenate([np.zeros(self.n_controls), slopes])

    def residual(self, coefficients: Array) -> Array:
        return self.variables @ direction(coefficients)

    def mean_square(self, coefficients: Array) -> float:
        controls, rest = coefficients[: self.n_controls], direction(coefficients[self.n_controls :])
        return float(controls @ controls + np.square(self.factor @ rest).sum())

    def residual_variance(self, coefficients: Array) -> float:
        return self.mean_square(coefficients) * self.nobs / (self.df_resid or np.nan)

    def beside_identity(self, matrix: Array) -> Array:
        """A matrix over X, extended to [W, X] with the identity for W."""
        full = np.eye(self.n_controls + self.n_mismeasured)
        full[self.n_controls :, self.n_controls :] = matrix
        return full


def direction(coefficients: Array) -> Array:
    """The combination of [W, X, y] that is the residual."""
    return np.concatenate([-coefficients, [1.0]])


def require_rows(rows: Rows, needed: int, what: str, cure: str) -> None:
    if rows.nobs < needed:
        raise EIVError(
            f"Too few rows: {what} need at least {needed}, but there are {rows.nobs}. {cure}"
        )


class RankErrors:
    """The exceptions for a constant or collinear variable. A family may override their wording."""

    # Follows "x is collinear with z" when the rows are demeaned.
    given_effects = " and the absorbed effects"

    def constant(self, layout: Layout, variable: int) -> EIVError:
        name = layout.names[variable]
        if layout.is_demeaned:
            return EIVError(
                f"{name!r} is absorbed: it does not vary within the levels of the fixed effects. "
                "Drop it from the model, or absorb fewer effects."
            )
        if variable == RESPONSE:
            cure = "There is nothing to explain; check the data."
        elif variable in layout.mismeasured:
            cure = (
                "Drop it. An intercept is error-free: formulas add it, and arrays take it in exog."
            )
        else:
            cure = "Drop it from the model."
        return EIVError(f"{name!r} is constant in the rows used. {cure}")

    def collinear(self, layout: Layout, order: list[int], upper: Array, position: int) -> EIVError:
        """`upper` is the triangular root of the variables in `order`, singular at `position`."""
        name, earlier = layout.names[order[position]], upper[:position, :position]
        shares = np.abs(np.linalg.solve(earlier, upper[:position, position])) * lengths(earlier)
        partners = [layout.names[order[i]] for i in np.flatnonzero(shares > 1e-6)]
        if not partners:
            return self.constant(layout, order[position])
        effects = self.given_effects if layout.is_demeaned else ""
        return EIVError(
            f"{name!r} is collinear with {quoted(partners)}{effects} in the rows used, so "
            "their coefficients cannot be told apart. Drop one of them."
        )


def regress(
    rows: Rows,
    layout: Layout,
    features: Features | None = None,
    also: Tally[None] | None = None,
    spare: int = 1,
    refuse: type[RankErrors] = RankErrors,
) -> Regression:
    features = features or Features(len(layout.names))
    k = layout.n_params
    require_rows(rows, k + spare, f"{k} coefficients", "Use more data or fewer regressors.")
    order = [*layout.error_free, *layout.mismeasured, RESPONSE]
    for variable in (*layout.mismeasured, RESPONSE):
        if not rows.origin.scale[variable]:
            raise refuse().constant(layout, variable)
    root = moment_root(rows, features, also)
    variables, recipes, constant = _standardised(rows, layout, root, order)

    upper = triangular(root @ variables)
    # A resample can make a variable constant, and centring then leaves only rounding noise.
    sizes = np.maximum(lengths(upper), lengths(root[:, order]))
    independent = np.abs(upper.diagonal()) / np.where(sizes > 0, sizes, 1)
    # Values far from zero have already lost digits to rounding, so the tolerance is wider.
    rounding = _EPS * np.maximum.accumulate(np.abs(rows.origin.center[order] * recipes.diagonal()))
    if (collinear := (independent < _COLLINEARITY_TOLERANCE + rounding)[:-1]).any():
        raise refuse().collinear(layout, order, upper, int(collinear.argmax()))

    n_controls = len(layout.error_free)
    left = lengths(upper[n_controls:, n_controls:])
    left[-1] = max(left[-1], _EPS * sizes[-1], np.finfo(float).tiny ** 0.25)
    factor = upper[n_controls:, n_controls:] / left
    upper[n_controls:, n_controls:] = np.diag(left)
    change = np.linalg.inv(upper)
    recipes = recipes @ change
    units = 1 / recipes.diagonal()[n_controls:]
    reported = _positions(order, layout.coefficients)
    return Regression(
        rows,
        names=layout.named(layout.coefficients),
        has_intercept=ONES in layout.coefficients,
        n_params=k,
        basis=recipes[reported, :-1] * units[-1],
        offset=-recipes[reported, -1] * units[-1],
        layout=layout,
        features=features,
        root=root,
        variables=variables @ change,
        factor=factor,
        units=units,
        constant=None if constant is None else constant[reported],
        is_exact=bool(independent[-1] < _EXACT_FIT_TOLERANCE),
    )


def _positions(order: list[int], variables: tuple[int, ...]) -> list[int]:
    position = {variable: i for i, variable in enumerate(order)}
    return [position[variable] for variable in variables]


def _standardised(
    rows: Rows, layout: Layout, root: Array, order: list[int]
) -> tuple[Array, Array, Array | None]:
    """Standardise the variables.

    Return their coefficients on the features, their coefficients on the user's variables, and the
    combination of the user's variables that is constant, if there is one.
    """
    center, scale = rows.origin.center[order], rows.origin.scale[order]
    means = (root[ONES] * root[ONES, ONES])[order]
    vectors = np.eye(len(root))[:, order]
    if ONES in layout.error_free:
        constant: tuple[int, Array] | None = 0, vectors[ONES].copy()
    else:
        constant = _spanned_constant(root, order, len(layout.error_free), center, scale)
    if constant is None:
        size = np.hypot(center, scale)
        size[size == 0] = 1
        vectors *= scale / size
        vectors[ONES] = center / size
        return vectors, np.diag(1 / size), None
    pivot, recipe = constant
    vectors[ONES] = -means
    recipes = np.eye(len(order)) - np.outer(recipe, center + scale * means)
    recipes /= np.where(scale > 0, scale, 1)
    vectors[:, pivot], vectors[ONES, pivot], recipes[:, pivot] = 0, 1, recipe
    return vectors, recipes, recipe


def _spanned_constant(
    root: Array, order: list[int], n_controls: int, center: Array, scale: Array
) -> tuple[int, Array] | None:
    """Find a combination of controls that equals 1, as a full set of dummies does.

    Return the position of a control that the constant can replace, and the combination.
    """
    if not n_controls:
        return None
    controls = order[:n_controls]
    centred = root[1:, controls]
    sizes = lengths(centred)
    sizes[sizes < _COLLINEARITY_TOLERANCE] = 1
    _, singular, vectors = np.linalg.svd(centred / sizes, full_matrices=False)
    if singular[-1] > _COLLINEARITY_TOLERANCE:
        return None
    null = np.where(np.abs(vectors[-1]) > 1e-8, vectors[-1], 0)
    recipe = np.zeros(len(order))
    recipe[:n_controls] = null / sizes / np.where(scale[:n_controls] > 0, scale[:n_controls], 1)
    terms = recipe * (center + scale * (root[ONES] * root[ONES, ONES])[order])
    if abs(terms.sum()) <= 1e-8 * max(1.0, np.abs(terms).sum()):
        return None
    return int(np.abs(null).argmax()), recipe / terms.sum()
