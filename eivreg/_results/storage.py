"""The stored form of models and results: a versioned record of plain data."""

import os
import pickle
import secrets
import shutil
import zlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from eivreg._exceptions import EIVError
from eivreg._fit import scatter
from eivreg._fit.answer import Answer
from eivreg._fit.diagnosis import Diagnosis
from eivreg._fit.fit import Call, Fit
from eivreg._fit.linear_figures import LinearFigures
from eivreg._inference.covariance import Covariance
from eivreg._results import format2
from eivreg._rows.check import Check
from eivreg._sample import stored
from eivreg._sample.sample import Sample
from eivreg._statistic import Statistic
from eivreg._table.plain import from_plain, to_plain

FORMAT = 3


def pack(
    kind: type, formula: str | None, sample: Sample, fit: Fit | None = None, with_rows: bool = True
) -> dict[str, Any]:
    """The state of a model of this `kind`, or with `fit` that of its results."""
    record = {"formula": formula, "sample": stored.to_record(sample, with_rows)}
    if fit is not None:
        record["fit"] = to_plain(_fit_record(fit, with_rows))
    body = pickle.dumps(record, protocol=4)
    return {"format": FORMAT, "model": kind, "record": body, "crc32": zlib.crc32(body)}


def _fit_record(fit: Fit, with_rows: bool) -> dict[str, Any]:
    # Without the rows, OLS could not be fitted later for predictions from observed values.
    with suppress(EIVError):
        _ = fit.diagnosis, with_rows or (fit.answer.linear and fit.least_squares)
    parts = {name: fit.known(name) for name in ("answer", "diagnosis", "least_squares")}
    record = {name: asdict(part) for name, part in parts.items() if part is not None}
    if not with_rows and fit.answer.linear:
        record["answer"]["linear"]["uncertainty"] = scatter.uncertainty(fit)
    call = {field.name: getattr(fit.call, field.name) for field in fields(Call)}
    # The options may hold a value for each row.
    return {**record, "call": call if with_rows else {**call, "options": {}, "cov_kwds": {}}}


def unpack(state: Any) -> tuple[Any, Fit | None]:
    """The model, and its fit if the state has one."""
    try:
        number = state["format"]
        is_whole = number > FORMAT or zlib.crc32(state["record"]) == state["crc32"]
    except (KeyError, TypeError):
        is_whole = False
    if not is_whole:
        raise _damaged("its checksum does not match")
    if number > FORMAT:
        raise EIVError(
            f"This was stored in format {number} by a newer eivreg, and this one reads formats up "
            f"to {FORMAT}. Upgrade eivreg."
        )
    record = pickle.loads(state["record"])
    sample = stored.from_record(record["sample"])
    model = state["model"]._of(sample.by_present_rules(), record["formula"])
    if "fit" not in record:
        return model, None
    parts = from_plain(record["fit"])
    if number == 2:
        parts = format2.upgraded(parts)
    return model, Fit(
        sample,
        Call(**parts["call"]),
        _answer(parts["answer"]),
        diagnosis=parts.get("diagnosis") and _diagnosis(parts["diagnosis"]),
        least_squares=parts.get("least_squares") and _answer(parts["least_squares"]),
    )


def _answer(record: Mapping[str, Any]) -> Answer:
    parts = {
        "covariance": Covariance(**record["covariance"]),
        "linear": record["linear"] and LinearFigures(**record["linear"]),
    }
    return Answer(**{**record, **parts})


def _diagnosis(record: Mapping[str, Any]) -> Diagnosis:
    tests = {name: Statistic.from_record(test) for name, test in record["tests"].items()}
    checks = tuple(Check(**check) for check in record["checks"])
    return Diagnosis(**{**record, "tests": tests, "checks": checks})


def _damaged(reason: str) -> EIVError:
    return EIVError(
        f"The stored results are damaged, or are not eivreg's: {reason}. Use another copy of the "
        "file, or fit the model again."
    )


class _Stored:
    """Pickles as an object of this kind in this state."""

    def __init__(self, kind: type, state: Mapping[str, Any]) -> None:
        self._recipe = object.__new__, (kind,), state

    def __reduce__(self) -> Any:
        return self._recipe


def write(target: Any, kind: type, state: Mapping[str, Any]) -> None:
    from statsmodels.iolib.smpickle import save_pickle

    if hasattr(target, "write"):
        pickle.dump(_Stored(kind, state), target, protocol=4)
        return
    path = Path(os.fsdecode(target)).resolve()
    # The name keeps its ending, by which ".gz" asks for compression.
    partial = path.with_name(f".{secrets.token_hex(4)}.{path.name}")
    try:
        save_pickle(_Stored(kind, state), str(partial))
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, partial)
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def read(source: Any, kind: type) -> Any:
    from statsmodels.iolib.smpickle import load_pickle

    try:
        loaded = load_pickle(source if hasattr(source, "read") else os.fsdecode(source))
    except (EIVError, FileNotFoundError, PermissionError, IsADirectoryError):
        raise
    except Exception as error:
        raise _damaged(f"{type(error).__name__}: {error}") from error
    if not isinstance(loaded, kind):
        raise _damaged(f"the file holds a {type(loaded).__name__}")
    return loaded
