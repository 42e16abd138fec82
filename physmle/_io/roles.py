"""The table of the keywords that say how data are read. Most of them give a role to some columns.

The command line's flags and `open_data` follow from this table. So does all handling of an extra role
short of its mathematics: parsing its cells in data and in points to predict at, taking and joining
rows, saving and loading, the checkpoint's fingerprint, and the check that two fits share their data.

The command's help imports this file, so it must import no heavy library.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from physmle._numerics.arrays import Array

# The part of the command's help in which a flag is listed.
Topic = Literal["reading", "regression", "family"]


class Form(Enum):
    """What the user gives for a keyword."""

    COLUMN = auto()  # the name of one column
    COLUMNS = auto()  # the names of one or more columns
    TERMS = auto()  # one or more names that need not be columns, such as formulas or rasters
    CODES = auto()  # one or more texts that cells may hold
    CHOICES = auto()  # a value for each of some names
    TEXT = auto()  # one text, which is passed on as it is
    SWITCH = auto()  # true or false


@dataclass(frozen=True)
class Numbers:
    """Cells that each hold a number. A blank cell is an error.

    Attributes:
        requirement: The end of the error message "... is -1, and must be".
        is_valid: Returns for an array of numbers which of them meet that requirement.
        has_unit: Whether the column's unit is recorded, so that points to predict at are converted to it.
    """

    requirement: str
    is_valid: Callable[["Array"], "Array"]
    has_unit: bool = False


@dataclass(frozen=True)
class Labels:
    """Cells that each hold a label, which is kept as text. A blank cell is an error."""


@dataclass(frozen=True)
class Role:
    """One keyword of `physmle.read`, and the flag of the same name.

    Attributes:
        keyword: Its name in Python.
        form: What the user gives for it.
        commands: The commands, and the Python functions of the same names, that take it.
        help: The flag's line in the command's help.
        metavar: What stands for the flag's value in the help, if not the usual word for its form.
        topic: The part of the help that lists the flag.
    """

    keyword: str
    form: Form
    commands: tuple[str, ...]
    help: str
    metavar: str | None = None
    topic: Topic = "reading"


@dataclass(frozen=True)
class ExtraRole(Role):
    """A role that needs no reading code of its own. Its form is `COLUMN`, `COLUMNS` or `TERMS`.

    The names that the user gave are kept under its keyword in `Roles.extra_names` and `Schema.extra_names`.

    Attributes:
        cells: How its cells are parsed and checked. They fill `Measurements.extra_arrays[keyword]`, of
            shape (rows,) for the form `COLUMN` and (rows, columns) for `COLUMNS`. None fills no array.
        is_read_at_points: Whether that array is also filled for points to predict at, if they have the
            columns that the fitted data had.
        is_compared: Whether `compare` requires that array to be the same in both fits.
    """

    cells: Numbers | Labels | None = None
    is_read_at_points: bool = True
    is_compared: bool = True


_WITH_VALUES = ("fit", "evaluate", "inspect")
_WITHOUT_A_FIT = (*_WITH_VALUES, "simulate")
_ALL = (*_WITHOUT_A_FIT, "predict")

# The reading code treats each of these in its own way. All but `select` and `decimal`, which are used up
# in opening the source, are attributes of `Roles`.
CORE_ROLES = [
    Role("coords", Form.COLUMNS, _ALL, "the coordinate columns or variables"),
    Role(
        "values",
        Form.COLUMNS,
        _WITHOUT_A_FIT,
        "the columns or variables that were measured; for simulate, the names to write",
    ),
    Role(
        "select",
        Form.CHOICES,
        _ALL,
        "keep the data where NAME has a value, or lies in low:high; on a grid, whole numbers are an index or "
        "start:stop:step",
    ),
    Role("time", Form.COLUMN, _WITHOUT_A_FIT, "the column or dimension of times"),
    Role("replicate", Form.COLUMN, _WITHOUT_A_FIT, "the column or dimension of independent repeats"),
    Role("known_noise", Form.COLUMNS, _WITH_VALUES, "columns of known standard deviations"),
    Role("ends", Form.COLUMNS, _ALL, "columns of a second place, for lines and differences"),
    Role("shapes", Form.COLUMN, _ALL, "a column of lines and polygons, as WKT"),
    Role("until", Form.COLUMN, _ALL, "a column with the end of each period"),
    Role(
        "measure",
        Form.TEXT,
        _ALL,
        "what a value over a line, area or period is; default average",
        metavar="average|integral|difference|COLUMN",
    ),
    Role(
        "missing",
        Form.CODES,
        _ALL,
        "a code for missing values, such as -999; 'none' turns off their detection",
    ),
    Role("planar", Form.SWITCH, _WITHOUT_A_FIT, "take longitude and latitude as plane coordinates"),
    Role(
        "decimal", Form.TEXT, _ALL, "the decimal mark, '.' or ',', if the file is ambiguous", metavar="MARK"
    ),
    Role(
        "date_format",
        Form.TEXT,
        _ALL,
        "the format of dates, such as %d/%m/%Y, if the file is ambiguous; none for plain numbers",
        metavar="FORMAT",
    ),
    Role(
        "covariates",
        Form.TERMS,
        _WITH_VALUES,
        "columns, formulas such as sqrt(dist), or rasters such as dem.tif",
        topic="regression",
    ),
]

# The keywords are keys of the saved fit, and their order enters the checkpoint's fingerprint. So a new
# role goes at the end, and none is renamed.
EXTRA_ROLES = [
    ExtraRole(
        "exposure",
        Form.COLUMN,
        _WITHOUT_A_FIT,
        "a column that multiplies each mean, such as the effort behind a count",
        topic="family",
        cells=Numbers("an exposure above zero", lambda exposures: exposures > 0, has_unit=True),
    ),
    ExtraRole(
        "trials",
        Form.COLUMN,
        _WITHOUT_A_FIT,
        "a column of binomial trials",
        topic="family",
        cells=Numbers("a whole number of trials from 1", lambda trials: (trials > 0) & (trials % 1 == 0)),
    ),
    # The limits are read together with the values, and in their unit, by `censored_numbers`.
    ExtraRole("limits", Form.COLUMN, _WITH_VALUES, "a column of detection limits", topic="family"),
    ExtraRole(
        "factors",
        Form.TERMS,
        _WITH_VALUES,
        "columns or rasters of numeric codes, with a coefficient for each code",
        topic="regression",
    ),
]


def all_roles() -> list[Role]:
    """Returns the whole table, in the order of the command's help within each topic."""
    return [*CORE_ROLES, *EXTRA_ROLES]


def roles_with_arrays() -> list[ExtraRole]:
    """Returns the extra roles that fill an array with an entry for each row."""
    return [role for role in EXTRA_ROLES if role.cells is not None]
