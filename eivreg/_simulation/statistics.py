"""The summary of a Monte Carlo study, with the Monte Carlo standard error of each statistic."""

import numpy as np
import pandas as pd

from eivreg._types import Array

STATISTICS = (
    "mean", "bias", "median_bias", "sd", "rmse", "truncated_rmse", "skewness", "kurtosis",
    "size", "ev_power",
)  # fmt: skip
_RESAMPLES = 200  # bootstrap resamples of the draws, for the Monte Carlo standard errors


def _shape_statistics(errors: Array) -> dict[str, Array]:
    """Summarise the distribution of the estimation errors along the last axis."""
    count = errors.shape[-1]
    ordered = np.sort(errors, axis=-1)
    central = ordered[..., count // 10 : count - count // 10]
    deviations = errors - errors.mean(axis=-1, keepdims=True)
    squares = deviations * deviations
    variance = squares.mean(axis=-1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return {
            "median_bias": (ordered[..., (count - 1) // 2] + ordered[..., count // 2]) / 2,
            "sd": np.sqrt(variance * count / (count - 1)),
            "rmse": np.sqrt(np.square(errors).mean(axis=-1)),
            "truncated_rmse": np.sqrt(np.square(central).mean(axis=-1)),
            "skewness": (squares * deviations).mean(axis=-1) / variance**1.5,
            "kurtosis": (squares * squares).mean(axis=-1) / variance**2,
        }


def _rate(name: str, events: Array) -> dict[str, float]:
    share = float(events.mean())
    return {name: share, f"{name}_se": float(np.sqrt(share * (1 - share) / len(events)))}


def describe(draws: pd.DataFrame, alpha: float) -> dict[str, float]:
    """The statistics for one coefficient of one fit, from its successful draws."""
    truth, estimates = draws["true"].to_numpy(), draws["estimate"].to_numpy()
    if np.isnan(truth).any():
        return {"mean": estimates.mean(), "sd": draws["estimate"].std()}
    errors, count = estimates - truth, len(draws)
    # The true value varies between draws if a transform is fitted to the data.
    usual = truth[0] if np.ptp(truth) == 0 else truth.mean()
    row = {"true": usual, "mean": estimates.mean(), "bias": errors.mean()}
    row.update({name: float(value) for name, value in _shape_statistics(errors).items()})
    row["mean_se"] = row["bias_se"] = row["sd"] / np.sqrt(count)
    # Bootstrapping the draws gives standard errors of quantiles and ratios for any distribution.
    random = np.random.default_rng(0)
    batches = [
        _shape_statistics(errors[random.integers(count, size=(20, count))])
        for _ in range(_RESAMPLES // 20)
    ]
    for name in batches[0]:
        row[f"{name}_se"] = pd.Series(np.concatenate([each[name] for each in batches])).std()
    row.update(_rate("size", ((draws["lower"] > truth) | (draws["upper"] < truth)).to_numpy()))
    if len(tested := draws["ev_pvalue"].dropna()):
        row.update(_rate("ev_power", tested.to_numpy() < alpha))
    return row
