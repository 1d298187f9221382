"""The outcome of testing one assumption."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Check:
    name: str
    statistic: float = math.nan
    pvalue: float = math.nan
    # What was found, what it does to the estimate and what to try. Empty if the check passed.
    advice: str = ""
    # What a reader should know although the check passed.
    note: str = ""

    @property
    def passed(self) -> bool:
        return not self.advice
