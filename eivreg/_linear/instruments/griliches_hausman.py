"""Panel GMM on first differences, with other periods' levels as instruments."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from eivreg import _arguments, _limits
from eivreg._data.algebra.regression import regress
from eivreg._data.effects.demeaning import before_demeaning, demean
from eivreg._data.effects.fixed_effects import FixedEffects, is_nested, without_singletons
from eivreg._data.rows.blocks import Block, Columns, MemoryRows, Origin
from eivreg._data.rows.layout import ONES, Layout
from eivreg._data.sample.sample import Problem, Request, Requests, Sample
from eivreg._engine.estimate import Estimate, Linear
from eivreg._engine.method import Method, Option, Options
from eivreg._exceptions import EIVError, SpecificationError
from eivreg._linear.instruments.gmm import gmm
from eivreg._linear.instruments.system import InstrumentChoice
from eivreg._types import Array, Indices, Mask

_TIME = "time"


@dataclass(frozen=True)
class _Panel:
    """Finds the row of the same unit some periods away."""

    # Each row's unit and period as one number, and the order that sorts them.
    keys: Indices
    order: Indices
    periods: Indices
    # The most periods between two rows of one unit.
    reach: int

    @classmethod
    def of(cls, units: Indices, times: Array) -> "_Panel":
        periods = (times - times.min()).astype(np.int64)
        # Times in nanoseconds would overflow the keys.
        periods //= max(np.gcd.reduce(periods), 1)
        order = np.lexsort((periods, units))
        gaps = np.diff(periods[order])[np.diff(units[order]) == 0]
        if count := np.count_nonzero(gaps == 0):
            raise EIVError(
                f"A unit has the same time twice, in {count:,} row(s). The unit is the first "
                "variable in absorb(); keep one row for each unit and time."
            )
        step = int(np.gcd.reduce(gaps))
        firsts = np.flatnonzero(np.diff(units[order], prepend=-1))
        since = np.empty_like(periods)
        since[order] = periods[order] - periods[order][firsts][units[order]]
        reach = int(since.max()) // step
        return cls(units * (2 * reach + 1) + since // step, order, periods, reach)

    def away(self, rows: Indices, distance: int) -> Indices:
        """For each of these rows, its unit's row `distance` periods away, or -1 if none is."""
        ordered, wanted = self.keys[self.order], self.keys[rows] + distance
        found = np.minimum(np.searchsorted(ordered, wanted), len(ordered) - 1)
        return np.where(ordered[found] == wanted, self.order[found], -1)


def griliches_hausman(
    problem: Problem, *, ma_order: int = 0, depth: int = 2, leads: bool = True
) -> Estimate:
    """Two-step GMM on first differences (Griliches and Hausman 1986). With errors that are MA(q),
    x(t - 2 - q - j) and x(t + 1 + q + j), for j below `depth`, instrument x(t) - x(t - 1).

    There is one instrument for each distance: the level less its period's mean, or 0 if it is
    absent. One for each pair of periods would be too many, and bias the estimate.
    """
    rows, layout = problem.rows.in_memory("A panel"), problem.layout
    assert isinstance(rows.effects, FixedEffects)
    (units, *others), before = rows.effects.factors, before_demeaning(rows)
    if not all(is_nested(units, rows.extras[key]) for key in problem.dependence.keys[:1]):
        raise SpecificationError(
            "The differences of one unit are correlated, so the (first) clusters must hold whole "
            "units. Leave out groups, or cluster on something that is constant within a unit."
        )
    panel = _Panel.of(units, rows.extras[_TIME])
    distances = _distances(ma_order, depth, leads, panel.reach, len(layout.mismeasured))
    later = np.flatnonzero(panel.away(np.arange(rows.nobs), -1) >= 0)
    later, effects = _other_effects(others, later, panel.away(later, -1))
    earlier = panel.away(later, -1)
    values = before.collect(Block.values) * before.origin.scale[:, None]
    weights = None if rows.weights is None else (rows.weights[later] + rows.weights[earlier]) / 2

    levels, names = [], []
    periods = np.unique(panel.periods[later], return_inverse=True)[1]
    for distance in distances:
        if (found := panel.away(later, distance)).max(initial=-1) >= 0:
            levels += [
                _centred(values[v][found], found >= 0, periods, weights) for v in layout.mismeasured
            ]
            names += [f"{name}(t{distance:+d})" for name in layout.named(layout.mismeasured)]
    if not levels:
        raise EIVError(
            f"Too few periods: with ma_order={ma_order}, a unit needs two consecutive periods and "
            f"another at least {ma_order + 1} away from them{'' if leads else ' and before'}. "
            "Lower ma_order, or check that time numbers the periods evenly."
        )
    columns = np.vstack([values[1:, later] - values[1:, earlier], levels])
    extras = {key: column[later] for key, column in rows.extras.items()}
    mean_weight = 1.0 if weights is None else float(weights.mean())
    differences = MemoryRows(
        (Columns.of(columns),),
        Origin.none(len(columns) + 1),
        len(later),
        None,
        weights,
        mean_weight,
        extras,
    ).centred()
    differences = demean(differences, effects) if effects else differences
    changed = _layout_of_differences(layout, names, effects)
    estimate = gmm(
        replace(problem, rows=differences, layout=changed), instruments=InstrumentChoice()
    )
    estimate = estimate.saying(
        assumptions=(
            f"errors that are unrelated to the true values and uncorrelated more than {ma_order} "
            "period(s) apart; true regressors that are autocorrelated"
            + (" and strictly exogenous" if leads else "")
        ),
        details=(
            *estimate.words.details,
            ("Differences", f"{len(later):,}, from {rows.nobs:,} rows"),
        ),
    )
    # The differences are not the sample's rows, so no fit can be repeated without some of them.
    leave_out = replace(estimate.leave_out, distances=None)
    return replace(estimate, linear=_in_levels(problem, estimate, ma_order), leave_out=leave_out)


def _distances(ma_order: int, depth: int, leads: bool, reach: int, regressors: int) -> list[int]:
    """The periods from a difference's later row to each level that instruments it."""
    count = max(min(depth, reach - 1 - ma_order), 0)
    if (total := count * (1 + leads) * regressors) > _limits.PANEL_INSTRUMENTS:
        raise SpecificationError(
            f"depth={depth:,} makes {total:,} instruments, and the limit is "
            f"{_limits.PANEL_INSTRUMENTS}. So many would bias the estimate: lower depth."
        )
    return [-2 - ma_order - j for j in range(count)] + [
        1 + ma_order + j for j in range(count if leads else 0)
    ]


def _other_effects(
    factors: list[Indices], later: Indices, earlier: Indices
) -> tuple[Indices, FixedEffects | None]:
    """The other absorbed factors: differenced, each has an effect for each pair of levels."""
    moving = [codes for codes in factors if (codes[later] != codes[earlier]).any()]
    if not moving:
        return later, None
    pairs = [
        np.where(c[later] == c[earlier], -1, c[later] * (c.max() + 1) + c[earlier]) for c in moving
    ]
    stays = without_singletons([np.unique(each, return_inverse=True)[1] for each in pairs])
    chosen = slice(None) if stays is None else stays
    left = tuple(np.unique(each[chosen], return_inverse=True)[1] for each in pairs)
    return later[chosen], FixedEffects(left)


def _centred(levels: Array, is_present: Mask, periods: Indices, weights: Array | None) -> Array:
    mass = is_present * (1.0 if weights is None else weights)
    means = np.bincount(periods, levels * mass) / np.maximum(np.bincount(periods, mass), 1e-300)
    return (levels - means[periods]) * is_present


def _layout_of_differences(
    layout: Layout, names: list[str], effects: FixedEffects | None
) -> Layout:
    added = range(len(layout.names), len(layout.names) + len(names))
    changed = replace(
        layout, names=(*layout.names, *names), instruments=(*added, *layout.instruments)
    )
    if effects:
        return changed.with_effects(effects.counted, effects.rank)
    error_free = tuple(variable for variable in layout.error_free if variable != ONES)
    return replace(changed, error_free=error_free, is_demeaned=False, partialled=0, redundant=0)


def _in_levels(problem: Problem, estimate: Estimate, ma_order: int) -> Linear:
    regression = regress(problem.rows, problem.layout)
    unknown = "the fixed effects absorb an unknown part of errors that are MA" if ma_order else ""
    return Linear(regression, regression.working(estimate.params), implies_no_errors=unknown)


def _read(options: Options, sample: Sample, requests: Requests) -> Options:
    if not sample.layout.is_demeaned or options.get("time") is None:
        raise SpecificationError(
            "method='griliches-hausman' needs a panel: the unit first in absorb(), and time=, as "
            "in 'y ~ x | absorb(firm + year)' with time='year'."
        )
    if sample.layout.lewbel:
        raise SpecificationError("method='griliches-hausman' cannot use lewbel(). Leave it out.")
    requests[_TIME] = Request(options["time"], "time")
    return {name: value for name, value in options.items() if name != "time"}


GRILICHES_HAUSMAN = Method(
    "griliches-hausman",
    "Griliches-Hausman GMM",
    griliches_hausman,
    (
        Option("time", "The period of each row: whole numbers, dates or periods."),
        Option(
            "ma_order",
            "How many periods apart the errors may be correlated (default 0).",
            partial(_arguments.integer, least=0),
        ),
        Option(
            "depth",
            "How many lags, and leads, serve as instruments (default 2).",
            partial(_arguments.integer, least=1),
        ),
        Option(
            "leads",
            "Use later levels too (the default), which needs a strictly exogenous true regressor.",
            _arguments.flag,
        ),
    ),
    read=_read,
    needs_memory="differences",
    needs_clusters="the differences of one unit share their errors",
    takes_iv=True,
    is_ols_if_exact=True,
)
