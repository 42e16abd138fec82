"""The public function `inspect`, which reads data without a model."""

from collections.abc import Mapping
from typing import Any

from physmle._api.reading import opened, read
from physmle._io.data import Data
from physmle._io.parsing import conventions
from physmle._messages.errors import InputError, argument, listing
from physmle._messages.keywords import Names, shares_keywords_with, suggests_keywords
from physmle._observations.reading import extra_roles, extraction, vectors
from physmle._observations.reading.coordinates import coordinate_names
from physmle._results.inspection import Inspection
from physmle._runtime.team import Communicator, team_of, working_as


@suggests_keywords
@shares_keywords_with(read)
def inspect(
    data: Any,
    *,
    coords: Names = None,
    values: Names = None,
    select: Mapping[str, Any] | None = None,
    time: str | None = None,
    replicate: str | None = None,
    covariates: Names = None,
    factors: Names = None,
    known_noise: Names = None,
    ends: Names = None,
    shapes: str | None = None,
    until: str | None = None,
    measure: str | None = None,
    exposure: str | None = None,
    trials: str | None = None,
    limits: str | None = None,
    missing: Any = None,
    planar: bool | None = False,
    decimal: str | None = None,
    date_format: str | None = None,
    comm: Communicator = None,
) -> Inspection:
    """Says how a fit would read some data, with no model and no fit. Collective.

    Args:
        data: From `read`, or anything that `read` takes, with its keywords given here.

    Returns:
        An object with `reading`, the lines that begin a fit's summary; `warnings`; and `plot()`, which
        draws the sites and returns a matplotlib Figure. `print` shows the lines and a map in text.

    Example:
        >>> physmle.inspect(survey).reading[0]
        'read the data frame: 60 values at 60 sites'
    """
    keywords = dict(locals())
    team = team_of(comm)
    with working_as(team):
        source = opened(data, keywords)
        with team.together():
            return _inspection(source)


def _inspection(data: Data) -> Inspection:
    """Reads the data with the named or the likely values, or as places alone if there are none."""
    roles = data._roles
    try:
        coords = coordinate_names(data, 2)
    except InputError:  # it may be a file of places alone
        coords = coordinate_names(data, 2, with_values=False)
    columns_with_roles = [
        *coords,
        *roles.known_noise,
        *roles.covariates,
        *roles.extra_names.get("factors", []),
        *filter(None, [roles.time, roles.replicate]),
    ]
    columns_with_roles += [
        *roles.ends,
        *filter(None, [roles.until]),
        *extra_roles.all_columns(roles.extra_names),
    ]
    candidates = conventions.measured_columns(data._source, columns_with_roles)
    names = roles.values or _likely_values(data, candidates)
    unused_columns = [name for name in candidates if name not in names]
    remarks = (
        [f"other numeric columns, for {argument('values')}: {listing(unused_columns, 20)}"]
        if unused_columns
        else []
    )
    if not names:
        return Inspection(extraction.locations(data, coords), [], remarks)

    is_vector = len(names) == 2 and bool(
        conventions.wind(data._source, names) or vectors.speed_and_direction(data._source, names)
    )
    observed = extraction.Observed(vectors.WIND, [vectors.WIND]) if is_vector else extraction.Observed(names)
    measurements, outputs = extraction.measurements(data._with_roles(values=names), coords, observed)
    columns = dict(zip(outputs, measurements.schema.values, strict=True))
    return Inspection(
        measurements,
        [(columns[x_output], columns[y_output]) for x_output, y_output in observed.vectors],
        remarks,
    )


def _likely_values(data: Data, candidates: list[str]) -> list[str]:
    """Returns the two columns of a wind, or else the only candidate, or else no column.

    With detection limits, the only candidate that has non-detects will do too.
    """
    try:
        wind = conventions.wind(data._source, list(data._source.headers))
    except InputError:  # there are several
        wind = None
    if "limits" in data._roles.extra_names:
        candidates = conventions.censored_columns(data._source, candidates) or candidates
    return wind or (candidates if len(candidates) == 1 else [])
