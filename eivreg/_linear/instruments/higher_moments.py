"""The instruments z1 to z7 of Dagenais and Dagenais (1997, eq. 6-11).

Each is the Appell polynomial of x^a y^b, such as x^3 - 3 x sxx for centred x, less its mean, which
the constant in Z absorbs. Lowering a or b differentiates it, so one formula adjusts every score.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial, reduce
from math import comb
from typing import TypeAlias

import numpy as np

from eivreg import _arguments
from eivreg._data.algebra.moments import Features
from eivreg._data.algebra.regression import Regression
from eivreg._data.rows.blocks import Block, Rows, Scorer
from eivreg._data.rows.distinct import count_distinct
from eivreg._data.rows.layout import ONES, RESPONSE, Layout
from eivreg._data.rows.tally import Tally
from eivreg._exceptions import EIVError, SpecificationError
from eivreg._types import Array, Indices

Power: TypeAlias = tuple[int, int]

POWERS: dict[str, Power] = {
    "z1": (2, 0),
    "z2": (1, 1),
    "z3": (0, 2),
    "z4": (3, 0),
    "z5": (2, 1),
    "z6": (1, 2),
    "z7": (0, 3),
}
LINEARITY = "a linear relation, since curvature looks just like measurement error"
PRESETS: dict[str, tuple[str, ...]] = {
    "reduced": ("z1", "z4"),
    "full": tuple(POWERS),
    "symmetric": ("z1", "z2", "z3", "z5", "z6"),
    "distribution-free": ("z2", "z5", "z6"),
    "durbin": ("z1",),
    "geary": ("z2",),
    "pal": ("z4",),
    "none": (),
}
# A row that keeps less than this share of its error is fitted exactly by the controls.
NOTHING_LEFT = 1e-8
_REQUIREMENTS = {
    "z1": "symmetric measurement errors",
    "z3": "a symmetric equation error",
    "z4": "measurement errors with normal kurtosis",
    "z7": "an equation error with normal kurtosis",
}


def choose(instruments: object, layout: Layout) -> tuple[str, ...]:
    """The names z1 to z7 that the `instruments` option asks for."""
    if instruments is None:
        return () if layout.instruments or layout.lewbel else PRESETS["reduced"]
    listed = instruments if isinstance(instruments, list | tuple | set) else [instruments]
    for name in listed:
        if isinstance(name, str) and name in layout.names and name not in POWERS:
            raise SpecificationError(
                f"Unknown instruments {name!r}. An external instrument goes in the formula, "
                f"as iv({name})."
            )
    names = [_arguments.choice("instruments", name, [*PRESETS, *POWERS]) for name in listed]
    return tuple(sorted({z for name in names for z in PRESETS.get(name, (name,))}))


def label(chosen: Sequence[str]) -> str:
    preset = [name for name, members in PRESETS.items() if members == tuple(chosen)]
    return f"{preset[0]} ({', '.join(chosen)})" if preset else ", ".join(chosen)


def requirements(chosen: Sequence[str]) -> list[str]:
    return [_REQUIREMENTS[name] for name in chosen if name in _REQUIREMENTS]


def refuse_categorical(layout: Layout) -> None:
    if layout.categorical:
        raise EIVError(
            f"{layout.names[layout.categorical[0]]!r} is categorical, so its higher moments only "
            "repeat it and the estimate would silently equal OLS. Move it into exog(), or give "
            "external instruments with iv()."
        )


def refuse_two_valued(rows: Rows, layout: Layout) -> Tally[None]:
    """Refuse a regressor with two values, whose square is a linear function of it."""
    return count_distinct(rows, layout.mismeasured).then(partial(_refuse_two_valued, layout))


def _refuse_two_valued(layout: Layout, distinct: Sequence[int]) -> None:
    for variable, count in zip(layout.mismeasured, distinct, strict=True):
        if count == 2:
            raise EIVError(
                f"{layout.names[variable]!r} takes only two values, so its higher moments only "
                "repeat it and the estimate would silently equal OLS. Move it into exog(), or "
                "give external instruments with iv()."
            )


def nonlinear_warnings(layout: Layout) -> tuple[str, ...]:
    if layout.nonlinear is None:
        return ()
    inner, outer = layout.nonlinear
    return (
        f"{outer!r} is built from the mismeasured {inner!r}, so its error depends on the true "
        "values and higher moments do not correct it. Use external instruments for such terms.",
    )


@lru_cache(maxsize=64)
def monomials(
    n_variables: int, mismeasured: tuple[int, ...], chosen: tuple[str, ...]
) -> tuple[Features, dict[Power, Indices]]:
    """The features that the instruments need, and the rows of each power for each regressor."""
    tops = [POWERS[name] for name in chosen]
    powers = sorted({(i, j) for a, b in tops for i in range(a + 1) for j in range(b + 1)})
    count = len(mismeasured)
    rows = {(0, 0): [ONES] * count, (1, 0): list(mismeasured), (0, 1): [RESPONSE] * count}
    products: list[tuple[int, int]] = []
    for a, b in (power for power in powers if sum(power) > 1):
        start = n_variables + len(products)
        if a:
            products += zip(rows[a - 1, b], mismeasured, strict=True)
            rows[a, b] = list(range(start, start + count))
        else:
            products.append((rows[0, b - 1][0], RESPONSE))
            rows[a, b] = [start] * count
    features = Features(n_variables, products=tuple(products))
    return features, {power: np.array(rows[power]) for power in powers}


@lru_cache
def _splits(a: int, b: int) -> list[tuple[Power, Power, int]]:
    """The ways to split x^a y^b into a part other than 1 and the rest, with their counts."""
    return [
        ((i, j), (a - i, b - j), comb(a, i) * comb(b, j))
        for i in range(a + 1)
        for j in range(b + 1)
        if i + j
    ]


def appell(monomials: Mapping[Power, Array], moments: Mapping[Power, Array]) -> dict[Power, Array]:
    """Solve x^a y^b = sum of (raw moment) * (lower polynomial) for each leading polynomial."""
    polynomials: dict[Power, Array] = {}
    for power, vectors in monomials.items():
        lower = (count * moments[part] * polynomials[rest] for part, rest, count in _splits(*power))
        polynomials[power] = vectors - sum(lower)
    return polynomials


def stack(chosen: Sequence[str], columns: Sequence[Array]) -> Array:
    # z3 and z7 involve y alone, so they have one column and not one for each regressor.
    pairs = zip(chosen, columns, strict=True)
    return np.concatenate([c if POWERS[name][0] else c[..., :1] for name, c in pairs], axis=-1)


@dataclass(frozen=True)
class HigherMoments:
    """The chosen instruments of one sample, as variables of its regression."""

    regression: Regression
    rows: Mapping[Power, Indices]
    chosen: tuple[str, ...]
    is_partialled: bool = False
    # The feature that weights the moments inside the instruments.
    measure: int = ONES
    # Whether the scores allow for the coefficients of the partialling.
    adjusts_partialling: bool = False

    @cached_property
    def polynomials(self) -> dict[Power, Array]:
        root = self.regression.root
        means = root[:, self.measure] @ root / self.regression.means[self.measure]
        identity = np.eye(len(means))
        monomials = {power: identity[:, rows] for power, rows in self.rows.items()}
        return appell(monomials, {power: means[rows] for power, rows in self.rows.items()})

    @cached_property
    def names(self) -> list[str]:
        regressors = self.regression.layout.named(self.regression.layout.mismeasured)
        return [
            f"{name}[{regressor}]" if POWERS[name][0] else name
            for name in self.chosen
            for regressor in (regressors if POWERS[name][0] else regressors[:1])
        ]

    @property
    def vectors(self) -> Array:
        return stack(self.chosen, [self.polynomials[POWERS[name]] for name in self.chosen])

    def adjustment(self, residual: Array, parts: Mapping[Power, Array] | None = None) -> Array:
        """What each instrument's score gains because its means and variances were estimated.

        It is minus the sum, over all splits, of mean(rest * residual) times the part.
        """
        root, polynomials = self.regression.root, self.polynomials
        with_residual, parts = root.T @ (root @ residual), parts or polynomials

        def gain(name: str) -> Array:
            terms = (
                count * (with_residual @ polynomials[rest]) * parts[part]
                for part, rest, count in _splits(*POWERS[name])
            )
            return -reduce(np.add, terms)

        return stack(self.chosen, [gain(name) for name in self.chosen])

    def by_measure(self, gains: Array) -> Scorer:
        """The gains where rows count unequally: each moves the estimated moments by its share in
        them.
        """
        of_gains = self.regression.scorer(gains / self.regression.means[self.measure])
        return lambda block: of_gains(block) * self.regression.features(block)[self.measure]

    @cached_property
    def _along_controls(self) -> list[tuple[Array, Array]]:
        """What `partialling_scorer` needs, for x and for y: each instrument's variable, and the
        mean of (control) * (derivative of the instrument) * (variable of [X, y]).
        """
        regression = self.regression
        found: list[tuple[Array, Array]] = []
        centred = regression.controls.copy()
        centred[ONES] -= regression.means @ centred
        controls, variables = map(
            regression.scorer, (centred, regression.variables[:, regression.n_controls :])
        )
        for axis, part in enumerate([(1, 0), (0, 1)]):
            powers = [POWERS[name] for name in self.chosen]
            if not any(power[axis] for power in powers):
                continue
            lowered = [(max(a - part[0], 0), max(b - part[1], 0)) for a, b in powers]
            columns = [
                p[axis] * self.polynomials[low] for p, low in zip(powers, lowered, strict=True)
            ]
            slopes = regression.scorer(stack(self.chosen, columns))
            sums = regression.rows.sum(partial(_triple_products, controls, slopes, variables))
            own = regression.variables[:, -1:] if axis else regression.mismeasured
            own = np.broadcast_to(own, regression.mismeasured.shape)
            found.append((stack(self.chosen, [own] * len(powers)), sums / regression.nobs))
        return found

    def partialling_scorer(self, directions: Array, mix: Array) -> Scorer:
        """What the scores of the instruments `mix` gain because the partialling was estimated.

        A row moves the coefficients of x on W by w x, and each instrument by minus its derivative
        times w'(that move).
        """
        regression = self.regression
        controls = regression.scorer(regression.controls)
        terms = [
            (
                regression.scorer(own),
                np.einsum("wzv,vd->dzw", means, directions[regression.n_controls :]),
            )
            for own, means in self._along_controls
        ]

        def score(block: Block) -> Array:
            values = controls(block)
            gains = reduce(np.add, ((fits @ values) * own(block) for own, fits in terms))
            return -(mix.T @ gains).reshape(-1, block.size)

        return score


def _triple_products(first: Scorer, second: Scorer, third: Scorer, block: Block) -> Array:
    left, middle = block.weighted(first(block)), second(block)
    return np.stack([left @ (middle * each).T for each in third(block)], axis=-1)


def derived_monomials(
    n_variables: int,
    count: int,
    chosen: tuple[str, ...],
    source: Callable[[Block, Array], Array],
    shrink: Scorer | None = None,
) -> tuple[Features, dict[Power, Indices]]:
    """Like `monomials`, for the `count` + 1 variables that `source` makes of a block and its
    values.

    With `shrink`, each row is divided by its root, which is the last feature.
    """
    plain, rows = monomials(count + 2, tuple(range(2, count + 2)), chosen)
    products = len(plain.products)
    # The products come first, then y and x, which may repeat the sample's own variables.
    position = np.r_[0, products + np.arange(count + 1), np.arange(products)]
    steps = [(position[left], position[right]) for left, right in plain.products]

    def build(block: Block, values: Array, out: Array) -> None:
        linear = out[products : products + count + 1]
        linear[:] = np.roll(source(block, values), 1, axis=0)
        if shrink:
            out[-1] = root = np.sqrt(left_over := shrink(block))
            linear /= np.where(left_over > NOTHING_LEFT, root, np.inf)
        for row, (left, right) in enumerate(steps):
            np.multiply(out[left], out[right], out=out[row])

    built = products + count + 1 + bool(shrink)
    features = Features(n_variables, build=build, built=built, auxiliary=built - products)
    return features, {p: position[r] + n_variables if any(p) else r for p, r in rows.items()}
