"""The covariance of a sum of row scores: for independent, clustered or serially correlated rows."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import pandas as pd

from eivreg._data.rows.blocks import Block, MemoryRows, Rows, Scorer, cross_products
from eivreg._data.rows.group_sums import Groups, KeyedSums, NumberedSums
from eivreg._data.rows.tally import Tally
from eivreg._exceptions import EIVError
from eivreg._statistic import whitening
from eivreg._types import Array, Indices, Labels


@dataclass(frozen=True)
class Meat:
    """The meat of the sandwich: n times the covariance of the mean score."""

    matrix: Array
    # The number of clusters in each dimension of clustering.
    clusters: tuple[int, ...] = ()
    # The degrees of freedom of the matrix, if a few rows make it less precise than usual.
    df: float | None = None


class Dependence(ABC):
    """What is assumed about how rows depend on each other."""

    homoskedastic = False
    # The extras that hold the clusters.
    keys: tuple[str, ...] = ()

    @abstractmethod
    def tally(self, rows: Rows, scorer: Scorer, n_params: int | None = None) -> Tally[Meat]:
        """Tally the meat. With `n_params`, apply the small-sample correction if it is enabled."""

    def meat(self, rows: Rows, scorer: Scorer, n_params: int | None = None) -> Meat:
        return self.tally(rows, scorer, n_params).take()


@dataclass(frozen=True)
class Independent(Dependence):
    """White's sum of squared scores."""

    use_correction: bool = False
    homoskedastic: bool = False

    def tally(self, rows: Rows, scorer: Scorer, n_params: int | None = None) -> Tally[Meat]:
        lost = n_params if self.use_correction and n_params else 0
        return Tally(
            rows,
            lambda block: cross_products(block.weighted(scorer(block))),
            lambda total: Meat(total / (rows.nobs - lost)),
        )


@dataclass(frozen=True)
class Serial(Dependence):
    """Newey and West's estimator, with Bartlett weights 1 - lag / (maxlags + 1)."""

    maxlags: int
    use_correction: bool = False

    def tally(self, rows: Rows, scorer: Scorer, n_params: int | None = None) -> Tally[Meat]:
        # Each block depends on the one before, so this takes a pass of its own.
        return Tally.without_pass(lambda: self._in_order(rows, scorer, n_params))

    def _in_order(self, rows: Rows, scorer: Scorer, n_params: int | None) -> Meat:
        # Squared moving sums of maxlags + 1 scores carry exactly the Bartlett weights.
        window, total, carried = self.maxlags + 1, 0.0, None

        def absorb(scores: Array) -> None:
            nonlocal total, carried
            carried = np.zeros((len(scores), window)) if carried is None else carried
            joined = np.concatenate([carried, scores], axis=1)
            running = joined.cumsum(axis=1)
            moving = running[:, window:] - running[:, :-window]
            total, carried = total + moving @ moving.T, joined[:, -window:]

        for block in rows.in_memory("The HAC covariance").blocks():
            scores = block.weighted(scorer(block))
            absorb(scores)
        absorb(np.zeros((len(scores), self.maxlags)))
        lost = n_params if self.use_correction and n_params else 0
        return Meat(np.asarray(total) / window / (rows.nobs - lost))


def _factorized(labels: Labels) -> tuple[Indices, Labels]:
    """Factorize the labels, looking up only the first of each run of equal ones."""
    starts = np.flatnonzero(np.r_[True, labels[1:] != labels[:-1]])
    codes, distinct = pd.factorize(labels[starts])
    return codes.repeat(np.diff(starts, append=len(labels))), distinct


@dataclass(frozen=True, eq=False)
class _ClusterSums:
    """Sums the scores by cluster in each dimension and, with two, in their intersection.

    The rows in memory are accumulated in place, and their last block returns the sums.
    """

    keys: tuple[str, ...]
    scorer: Scorer

    def _coded(self, rows: MemoryRows) -> list[tuple[Groups, Labels]]:
        labels, half = [rows.extras[key] for key in self.keys], np.uint64(32)
        if len(labels) == 2:
            labels.append((labels[0] << half | labels[0] >> half) ^ labels[1])
        return [(Groups(codes), keys) for codes, keys in map(_factorized, labels)]

    def __call__(self, block: Block) -> tuple[KeyedSums, ...] | None:
        notes = block.notes
        if self.keys not in notes:
            notes[self.keys] = self._coded(block.rows)
        if self not in notes:
            notes[self] = [(NumberedSums(groups), keys) for groups, keys in notes[self.keys]]
        scores = block.weighted(self.scorer(block))
        for sums, _ in notes[self]:
            sums.add(block.span, scores)
        if block.span.stop < block.rows.nobs:
            return None
        return tuple(KeyedSums([(keys, sums.result())], len(keys)) for sums, keys in notes[self])


@dataclass(frozen=True)
class Clustered(Dependence):
    """One-way clusters, or two-way by Cameron, Gelbach and Miller's V1 + V2 - V12."""

    keys: tuple[str, ...]
    use_correction: bool = True

    def tally(self, rows: Rows, scorer: Scorer, n_params: int | None = None) -> Tally[Meat]:
        return self.totals(rows, scorer).then(lambda totals: self._combine(rows, totals, n_params))

    def totals(self, rows: Rows, scorer: Scorer) -> Tally[list[Array]]:
        """Tally the weighted cluster sums in each dimension and, with two, their intersection."""
        keys = self.keys
        if isinstance(rows, MemoryRows) and len(keys) == 1:
            numbered: list[NumberedSums] = []

            def add(block: Block) -> None:
                if keys[0] not in block.notes:
                    block.notes[keys[0]] = Groups(block.rows.extras[keys[0]])
                if not numbered:
                    numbered.append(NumberedSums(block.notes[keys[0]]))
                numbered[0].add(block.span, block.weighted(scorer(block)))

            return Tally(rows, add, lambda _: [numbered[0].result()])
        return Tally(
            rows, _ClusterSums(keys, scorer), lambda found: [each.result()[1] for each in found]
        )

    def _combine(self, rows: Rows, totals: list[Array], n_params: int | None) -> Meat:
        if self.use_correction and n_params is not None:
            n_params -= rows.nested_in(self.keys)
        counts = tuple(total.shape[1] for total in totals)
        for key, count in zip(self.keys, counts, strict=False):
            require_clusters(key, count)
        matrix = np.zeros((len(totals[0]),) * 2)
        for total, count, sign in zip(totals, counts, (1.0, 1.0, -1.0), strict=False):
            factor = sign / rows.nobs
            if self.use_correction and n_params is not None:
                factor *= count / (count - 1) * (rows.nobs - 1) / (rows.nobs - n_params)
            matrix += factor * (total @ total.T)
        return Meat(matrix, counts[: len(self.keys)])


def require_clusters(key: str, count: int) -> None:
    if count < 2:
        raise EIVError(
            f"There is a single cluster: {key} is the same in every row used. Cluster on a "
            "variable with many values, or use cov_type='robust'."
        )


def whitener(meat: Meat, what: str, cure: str) -> Array:
    """L with L S L' = I, for a score covariance S that must be inverted."""
    size = len(meat.matrix)
    if meat.clusters and min(meat.clusters) <= size:
        raise EIVError(
            f"{what} needs more clusters than its {size} moment(s), but there are only "
            f"{min(meat.clusters)} clusters. {cure}"
        )
    variances = meat.matrix.diagonal()
    if (variances > 0).all():
        scale = 1 / np.sqrt(variances)
        if len(whiten := whitening(meat.matrix * scale * scale[:, None])) == size:
            return whiten * scale
    raise EIVError(
        f"{what} cannot be computed: the covariance of its moments is not positive definite. "
        "An exact fit, a dummy for a single row, or two-way clustering with few clusters causes "
        f"this. {cure}"
    )
