"""The estimated effect of each level of the absorbed factors."""

import numpy as np
import pandas as pd

from eivreg._data.rows.layout import RESPONSE
from eivreg._engine.fit import Fit
from eivreg._exceptions import NotAvailableError


def absorbed_effects(fit: Fit) -> dict[str, pd.Series]:
    sample, layout = fit.sample, fit.sample.layout
    if not sample.absorbed:
        raise NotAvailableError("Only a model with absorb() has absorbed_effects.")
    fit.answer.require_linear()
    # With powers or misclassification, the method's rows hold surrogates for the true values.
    tables = sample.labelled_levels(fit.solution.linear.regression.rows)
    combination = np.zeros(len(layout.names))
    combination[RESPONSE], combination[list(layout.coefficients)] = 1, -fit.answer.params
    effects, sets = [], []
    for labels, table in tables:
        order = _in_order(labels)
        effects.append(pd.Series(table.coefficients[order] @ combination[1:], labels[order]))
        sets.append(table.components[order])
    for each, own in zip(effects[1:], sets[1:], strict=True):
        # Within a connected set only the sum of the factors' effects is determined.
        references = each.groupby(own).first()
        each -= references[own].to_numpy()
        effects[0] += references[sets[0]].to_numpy()
    return {name: each.rename(name) for name, each in zip(sample.absorbed, effects, strict=True)}


def _in_order(labels: pd.Index) -> np.ndarray:
    try:
        return labels.argsort()
    except TypeError:
        return np.argsort([str(label) for label in labels], kind="stable")
