"""The rows of a table of timings, and the targets that they missed."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import FORMULA

from eivreg import EIV

MILLION = 1_000_000
missed = []


def fit(data, method="fuller", formula=FORMULA, **options):
    result = EIV.from_formula(formula, data).fit(method, **options)
    assert result.bse.gt(0).all()
    return result


def seconds(value):
    return f"{value * 1000:.3g} ms" if value < 1 else f"{value:.3g} s"


def checked(case, text, holds, target):
    if not holds:
        missed.append(case)
    return [text, target if holds else f"{target} MISSED"]


def faster(case, ours, theirs, target=None):
    ratio = f"{theirs / ours:.3g} times faster"
    verdict = checked(case, ratio, theirs / ours >= target, f"{target}") if target else [ratio, ""]
    return [case, seconds(ours), seconds(theirs), *verdict]


def at_most(case, ours, reference, limit):
    ratio = f"{ours / reference:.3g} times as long"
    verdict = checked(case, ratio, ours / reference <= limit, f"at most {limit}")
    return [case, seconds(ours), seconds(reference), *verdict]


def now_and_at(commit, script, *arguments):
    """The numbers that a script prints with this source, and with a commit's. Needs a git clone."""
    root = Path(__file__).parents[1]
    with tempfile.TemporaryDirectory() as old:
        archive = Path(old) / "source.zip"
        subprocess.run(["git", "archive", "-o", archive, commit, "eivreg"], cwd=root, check=True)
        shutil.unpack_archive(archive, old)
        command = [sys.executable, "-c", script, *arguments]
        return [
            np.array(subprocess.check_output(command, cwd=folder).split(), float)
            for folder in (root, old)
        ]
