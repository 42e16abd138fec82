"""The public function `read`, and the opening of data for the other public functions."""

from collections.abc import Mapping
from typing import Any

from physmle._engines.memory import memory_budget
from physmle._io.data import Data, open_data
from physmle._io.roles import all_roles
from physmle._messages.errors import InputError, listing
from physmle._messages.keywords import Names, suggests_keywords
from physmle._runtime.team import Communicator, current_team, team_of, working_as
from physmle._workflow.settings import checked_settings


@suggests_keywords
def read(
    source: Any,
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
    missing: Any = (),
    planar: bool | None = False,
    decimal: str | None = None,
    date_format: str | None = None,
    comm: Communicator = None,
) -> Data:
    """Opens measurements or points. Collective.

    Args:
        source: The path of a text table, or of an xlsx, Parquet, NetCDF, GRIB, GeoTIFF, shapefile or
            GeoJSON file; a list of paths, to be joined; a pandas frame or a dictionary of columns; an
            xarray object; an array of points, shape (n, d); or a pair `(points, values)`.
        coords: The coordinate columns. By default they are found by name.
        values: The measured columns, in the order of the model's outputs or named as them.
        select: For a table, a value or a range `"low:high"` by column. For a grid, the same by dimension,
            but whole numbers are an index or `"start:stop:step"`. `sheet` and `layer` choose those.
        time: The column or dimension of times. Dates become days since the earliest.
        replicate: The column or dimension whose values mark independent repeats.
        covariates: For the regression: columns, formulas such as `sqrt(dist)`, or rasters such as `dem.tif`.
        factors: For the regression: columns or rasters whose numbers are codes, such as of soils or land
            cover. Each code but the lowest gets a coefficient. They need not be among the `covariates`.
        known_noise: The column of each value's known standard deviation, or one column for all.
        ends: The columns of a second place, for rows that measure along the line to it, or a difference.
            They are blank in the rows that are values at points.
        shapes: A column of lines and polygons, as well-known text, for rows that measure over those. In a
            shapefile or GeoJSON file of such features, it is their geometry.
        until: The column with the end of each period, for rows that measure from `time` until then.
        measure: What such rows hold: `"average"`, the default; `"integral"`; `"difference"`, the value at
            the coordinates less that at `ends`; or the name of a column of those words.
        exposure: A column that multiplies the mean of each count, such as a time or an area.
        trials: The column of each binomial count's trials. Without it, each has one.
        limits: A column of detection limits. A value up to its limit, or a word such as `ND`, is censored.
            A cell such as `<0.5` or `>100` is so in any case.
        missing: Codes that mark gaps. `"none"` turns off the detection of customary codes.
        planar: Take longitude and latitude as plane coordinates.
        decimal: `"."` or `","`, where a file leaves it open.
        date_format: A `strptime` format, where a file leaves it open.
        comm: The mpi4py communicator of the ranks that make this call together; by default, all ranks.
            With `MPI.COMM_SELF` a rank works alone.

    Returns:
        The opened data, for `fit`, `evaluate`, `predict` or `simulate`.

    Example:
        >>> west = physmle.read(survey, select={"x": "0:0.5"})
        >>> physmle.evaluate("matern", west).n == sum(survey["x"] <= 0.5)
        True
    """
    keywords = dict(locals())
    with working_as(team_of(comm)):
        return opened(source, keywords)


def opened(source: Any, keywords: Mapping[str, Any]) -> Data:
    """Opens a source with those of a public function's `keywords` that `read` takes. Collective.

    `Data` that are already open are returned as they are, and may be given none of those keywords.
    """
    names = [role.keyword for role in all_roles()]
    reading_keywords = {name: keywords[name] for name in names if keywords.get(name) is not None}
    if isinstance(source, Data):
        if ignored := [
            name for name, value in reading_keywords.items() if value is not False and value != ()
        ]:
            raise InputError(f"these data are already read; give {listing(ignored)} to physmle.read")
        return source
    budget = memory_budget(
        current_team(), checked_settings({"max_memory": keywords.get("max_memory")}).max_memory
    )
    with current_team().together():
        return open_data(source, **reading_keywords, memory=budget.limit / budget.ranks_per_machine)
