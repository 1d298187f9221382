"""Which variable of the rows plays which part in the model."""

from dataclasses import dataclass, replace

from eivreg._exceptions import SpecificationError

ONES = 0
RESPONSE = 1


@dataclass(frozen=True)
class Layout:
    """The role of each variable. Variable 0 is the constant and variable 1 the response."""

    names: tuple[str, ...]
    coefficients: tuple[int, ...]
    mismeasured: tuple[int, ...]
    error_free: tuple[int, ...]
    instruments: tuple[int, ...]
    categorical: tuple[int, ...] = ()
    replicated: tuple[int, ...] = ()
    validated: tuple[int, ...] = ()
    # Whether replicates have an offset for each occasion, and errors correlated within occasions.
    has_occasions: bool = True
    # Whether the leverages of fixed effects are approximated as in old releases. See `Scope`.
    rough_leverage: bool = False
    # A mismeasured term, and another mismeasured term that is built from it.
    nonlinear: tuple[str, str] | None = None
    # Error-free columns that were removed beforehand, besides the constant.
    partialled: int = 0
    # Whether fixed effects were absorbed. The constant is then a placeholder for them.
    is_demeaned: bool = False
    # How many of the `partialled` columns are linearly dependent on the others.
    redundant: int = 0
    # The error-free regressors from which Lewbel's instruments are built.
    lewbel: tuple[int, ...] = ()
    # The error-free regressors that are dummies.
    dummies: tuple[int, ...] = ()

    # The value of a binary response that counts as 1.
    event: str = "1 or True"

    def named(self, variables: tuple[int, ...]) -> list[str]:
        return [self.names[variable] for variable in variables]

    @property
    def n_params(self) -> int:
        """The number of coefficients, including those partialled out of a covariance table."""
        return len(self.mismeasured) + self.n_exact

    @property
    def n_exact(self) -> int:
        return len(self.error_free) + self.partialled

    @property
    def exact_rank(self) -> int:
        return self.n_exact - self.redundant

    def with_effects(self, counted: int, rank: int) -> "Layout":
        return replace(self, is_demeaned=True, partialled=counted - 1, redundant=counted - rank)

    @property
    def is_line(self) -> bool:
        return len(self.mismeasured) == 1 and self.error_free == (ONES,) and not self.partialled

    def require_line(self, what: str, instead: str) -> None:
        if not self.is_line:
            raise SpecificationError(
                f"{what} fits a line, y ~ x: one mismeasured regressor and an intercept, with "
                f"nothing in exog() or absorb(). For other models use {instead}."
            )

    def has_many_controls(self, nobs: int) -> bool:
        """Whether the controls absorb enough of each row's measurement error to matter."""
        return self.is_demeaned or self.n_exact**2 > nobs
