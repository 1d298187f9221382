"""Errors and warnings."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np


class EIVError(ValueError):
    """The input cannot give a trustworthy result. The message names the cause and the cure."""

    __module__ = "eivreg"


class EIVWarning(UserWarning):
    """A result was computed but should not be taken at face value."""

    __module__ = "eivreg"


class SpecificationError(EIVError):
    """The request is wrong whatever the data are, so a simulation stops instead of counting it."""

    __module__ = "eivreg"


class InfeasibleError(EIVError):
    """The data contradict the stated measurement errors."""

    __module__ = "eivreg"


class NotAvailableError(EIVError, AttributeError):
    """This fit lacks the statistic. Table tools rely on it being an AttributeError."""

    __module__ = "eivreg"


def warn(message: str) -> None:
    """Issue an EIVWarning that points at the user's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "eivreg":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, EIVWarning, stacklevel=level)


@contextmanager
def singular_means(message: str) -> Iterator[None]:
    """Turn a failure of the linear algebra into an EIVError with this message."""
    try:
        yield
    except np.linalg.LinAlgError:
        raise EIVError(message) from None
