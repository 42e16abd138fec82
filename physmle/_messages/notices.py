"""Warnings. Inside physmle each has a code that says what it is about; results hold only its text."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum, auto


class Code(Enum):
    """What a warning is about."""

    READING = auto()  # how the data were understood
    REGRESSION = auto()  # a term of the regression
    DOMAIN = auto()  # where the model lives, in space or time
    NOT_CONVERGED = auto()  # the search stopped short of the maximum
    INACCURATE = auto()  # the likelihood or its derivatives missed their tolerance
    UNDETERMINED = auto()  # the data do not determine a parameter
    MESH = auto()  # the mesh does not suit the field
    APPROXIMATION = auto()  # something stands in for an exact quantity
    NONLINEAR = auto()  # the linearisation is in doubt
    RESIDUALS = auto()  # the residuals are not as the model says
    PROFILE = auto()  # a profile likelihood
    PREDICTION = auto()  # some predicted values


@dataclass(frozen=True)
class Notice:
    """One warning: what it is about, and the text that the user sees."""

    code: Code
    text: str


def texts(notices: Iterable[Notice]) -> list[str]:
    """Returns the texts of the warnings, which is the form in which a result holds them."""
    return [notice.text for notice in notices]


def is_converged(notices: Iterable[Notice]) -> bool:
    """Whether a result with these warnings counts as converged, so that the command exits with 0."""
    return not any(notice.code in (Code.NOT_CONVERGED, Code.INACCURATE) for notice in notices)
