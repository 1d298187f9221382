"""The stored form of models and results: a versioned record of plain data."""

import gzip
import io
import os
import pickle
import secrets
import shutil
import zlib
from collections.abc import Mapping
from contextlib import nullcontext, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from eivreg._data.sample.sample import Sample
from eivreg._data.table.pickles import Reader
from eivreg._data.table.plain import from_plain, to_plain
from eivreg._engine.answer import Answer
from eivreg._engine.call import Call
from eivreg._engine.checks.check import Advice, CheckResult
from eivreg._engine.fit import Fit
from eivreg._engine.inference.covariance import Covariance
from eivreg._engine.least_squares.implied import LinearStatistics
from eivreg._exceptions import EIVError
from eivreg._results.storage import format2, stored_sample
from eivreg._statistic import Statistic

FORMAT = 3


def pack(
    kind: type,
    formula: str | None,
    sample: Sample,
    fit: Fit | None = None,
    without_rows: Mapping[str, Answer] | None = None,
) -> dict[str, Any]:
    """The state of a model of this `kind`, or with `fit` that of its results.

    If the rows are to be left out, `without_rows` holds the answers that must do instead.
    """
    if isinstance(sample, stored_sample.StoredSample) and sample.recipe.scope.rough_leverage:
        # The older formats stored more columns than the fit uses.
        with suppress(EIVError, OSError):
            sample = sample.rebuilt() if fit is None else fit.solution.sample
    record = {"formula": formula, "sample": stored_sample.to_record(sample, without_rows is None)}
    if fit is not None:
        record["fit"] = to_plain(_fit_record(fit, without_rows))
    body = pickle.dumps(record, protocol=4)
    return {"format": FORMAT, "model": kind, "record": body, "crc32": zlib.crc32(body)}


def _fit_record(fit: Fit, without_rows: Mapping[str, Answer] | None) -> dict[str, Any]:
    answers = {"answer": fit.answer}
    with suppress(EIVError):
        answers["answer"] = fit.checked
    if "naive" in vars(fit):
        answers["least_squares"] = fit.naive
    answers |= without_rows or {}
    call = vars(fit.call)
    if without_rows is not None and not fit.sample.is_covariance_table:
        # The options may hold a value for each row.
        call = {**call, "options": {}, "cov_kwds": {}}
    return {"call": call, **{key: asdict(answer) for key, answer in answers.items()}}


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
    record, family = Reader(io.BytesIO(state["record"])).load(), state["model"]._family
    sample = stored_sample.from_record(record["sample"], family.outcome)
    model = state["model"]._of(sample.by_present_rules(), record["formula"])
    if "fit" not in record:
        return model, None
    parts = from_plain(record["fit"])
    if number == 2:
        parts = format2.upgraded(parts)
    fit = Fit(family, sample, Call(**parts["call"]), _answer(parts["answer"]))
    if "least_squares" in parts:
        fit.naive = _answer(parts["least_squares"])
    return model, fit


def _answer(record: Mapping[str, Any]) -> Answer:
    parts = {
        "covariance": Covariance(**record["covariance"]),
        "linear": record["linear"] and LinearStatistics(**record["linear"]),
        "tests": {name: Statistic.from_record(test) for name, test in record["tests"].items()},
        "checks": {
            name: CheckResult(**{**each, "advice": each["advice"] and Advice(**each["advice"])})
            for name, each in record["checks"].items()
        },
    }
    return Answer(**{**record, **parts})


def _damaged(reason: str) -> EIVError:
    return EIVError(
        f"The stored results are damaged, or are not eivreg's: {reason}. Use another copy of the "
        "file, or fit the model again."
    )


class _Stored:
    """A stand-in that pickles as an object of this class in this state."""

    def __init__(self, kind: type, state: Mapping[str, Any]) -> None:
        self._recipe = object.__new__, (kind,), state

    def __reduce__(self) -> Any:
        return self._recipe


def write(target: Any, kind: type, state: Mapping[str, Any]) -> None:
    if hasattr(target, "write"):
        pickle.dump(_Stored(kind, state), target, protocol=4)
        return
    path = Path(os.fsdecode(target)).resolve()
    partial = path.with_name(f".{secrets.token_hex(4)}.{path.name}")
    try:
        with partial.open("wb") as file:
            # The header then holds neither the temporary name nor the time.
            is_packed = os.fsdecode(target).lower().endswith(".gz")
            with (
                gzip.GzipFile("", "wb", 6, file, mtime=0) if is_packed else nullcontext(file) as out
            ):
                pickle.dump(_Stored(kind, state), out, protocol=4)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, partial)
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def _load(file: Any) -> Any:
    """Decompress by the content, not the name: 0.2.0 did not compress files named .gz."""
    if hasattr(file, "peek"):
        start = file.peek(2)[:2]
    elif getattr(file, "seekable", bool)():
        start = file.read(2)
        file.seek(-len(start), os.SEEK_CUR)
    else:
        return _load(io.BytesIO(file.read()))
    return Reader(io.BytesIO(gzip.decompress(file.read())) if start == b"\x1f\x8b" else file).load()


def read(source: Any, kind: type) -> Any:
    try:
        with (
            nullcontext(source)
            if hasattr(source, "read")
            else open(os.fsdecode(source), "rb") as file
        ):
            loaded = _load(file)
    except (EIVError, FileNotFoundError, PermissionError, IsADirectoryError):
        raise
    except Exception as error:
        raise _damaged(f"{type(error).__name__}: {error}") from error
    if not isinstance(loaded, kind):
        raise _damaged(f"the file holds a {type(loaded).__name__}")
    return loaded
