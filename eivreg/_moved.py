"""The private modules that pickles of earlier releases name, and where their contents are now.

`pickle` finds a class or a function by importing its module. So each old module gets a stand-in in
`sys.modules`, which looks the name up in its present place.
"""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

# For each old module, the names that a pickle may ask for. "module:name" is one that was renamed.
_MOVED: dict[str, dict[str, str]] = {
    # Version 0.1.0 pickled results and models as a call of `_unpickle`, and small objects whole.
    "_model": {"_unpickle": "._linear.format1:read_model"},
    "_results": {"_unpickle": "._linear.format1:read_results"},
    "_inference.anderson_rubin": {"ConfidenceSet": "."},
    "_inference.hypothesis_test": {"HypothesisTest": "."},
    "_inference.prediction": {"Prediction": "."},
    "_inference.statistic": {"Statistic": "._statistic", "Effects": "._statistic"},
    "_report.compare": {"Comparison": ".", "Column": "._results.compare"},
    "_report.document": {
        "Document": ".",
        "Number": "._results.report.document",
        "Table": "._results.report.document:TextTable",
    },
    # Versions 0.2.0 and 0.3.0 named the modules of these public objects.
    "_fit.means": {"MeanPrediction": "."},
    "_formula.row_wise": {"row_wise": "."},
    "_measurement.revisions": {"ols_bias": ".", "revision_cov": "."},
}


def _find(module: str, name: str) -> Any:
    if name not in _MOVED.get(module, {}):
        raise AttributeError(f"module 'eivreg.{module}' has no attribute {name!r}")
    place, _, renamed = _MOVED[module][name].partition(":")
    return getattr(import_module(place, "eivreg"), renamed or name)


def install() -> None:
    """Put a stand-in in `sys.modules` for each old module, and for each old package.

    `_results` still exists, so it must have been imported. It only gains the old name.
    """
    for old in {*_MOVED, *(name.partition(".")[0] for name in _MOVED)}:
        module = sys.modules.setdefault(f"eivreg.{old}", ModuleType(f"eivreg.{old}"))
        vars(module)["__getattr__"] = partial(_find, old)
