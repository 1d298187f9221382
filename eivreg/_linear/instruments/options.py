"""The options that the methods with instruments share."""

from functools import partial

from eivreg import _arguments
from eivreg._data.sample.sample import Requests, Sample
from eivreg._engine.method import Option, Options
from eivreg._exceptions import SpecificationError
from eivreg._linear.instruments import higher_moments
from eivreg._linear.instruments.system import InstrumentChoice


def _steps(name: str, given: object) -> int | str:
    if isinstance(given, str):
        return _arguments.choice(name, given, ["converge"])
    return _arguments.integer(name, given, 1)


STEPS = Option("steps", 'The number of weighting steps (default 2), or "converge".', _steps)


INSTRUMENTS = (
    Option(
        "instruments",
        '"reduced", "full", "symmetric", "distribution-free", "durbin", "geary", "pal", "none", '
        'or a list from "z1" to "z7". The default is "reduced", or "none" if there is an '
        "``iv()``; a named set is added to the external instruments.",
    ),
    Option(
        "partialled",
        "Build the higher moments from variables with the error-free regressors partialled out. "
        "By default only with ``absorb()`` or more error-free columns than the root of n.",
        _arguments.flag,
    ),
)


def read_instruments(options: Options, sample: Sample, requests: Requests) -> Options:
    chosen = higher_moments.choose(options.get("instruments"), sample.layout)
    if not chosen and options.get("partialled"):
        raise SpecificationError(
            "partialled=True applies to the instruments z1 to z7, and this fit has none of them. "
            "Leave it out, or add a set such as instruments='reduced'."
        )
    rest = {name: value for name, value in options.items() if name != "partialled"}
    is_partialled = options.get("partialled", sample.has_many_controls)
    return {**rest, "instruments": InstrumentChoice(chosen, is_partialled)}


GAMMA = Option(
    "gamma",
    "Fuller's constant (default 1), or for ``corrected`` a small-sample term (default 0).",
    partial(_arguments.number, least=0),
)
