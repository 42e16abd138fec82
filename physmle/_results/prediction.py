"""Predicted or simulated values at places, and their files."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from physmle._io.formats.geotiff import write_geotiff
from physmle._io.geo.projection import datum_name
from physmle._io.parsing import cells
from physmle._io.parsing.calendars import as_dates
from physmle._io.parsing.dates import zoned_column
from physmle._io.table import Table
from physmle._io.writing import grids
from physmle._io.writing.files import PathLike, check_target, write_atomically, write_csv
from physmle._mesh.mesh import Mesh
from physmle._messages.errors import InputError
from physmle._messages.keywords import shares_keywords_with
from physmle._numerics.arrays import Array
from physmle._observations.measurements import Measurements, Schema
from physmle._observations.reading.totals import Totals
from physmle._runtime.team import ALONE, Communicator, Team, team_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SUFFIXES = {
    ".nc": "netcdf",
    ".nc4": "netcdf",
    ".vtu": "vtu",
    ".pvtu": "pvtu",
    ".tif": "geotiff",
    ".tiff": "geotiff",
    ".csv": "csv",
    ".txt": "csv",
    ".gz": "csv",
    "": "csv",
}


def format_of(path: PathLike) -> str:
    """Returns the name of the file format that a path's ending stands for, or raises InputError."""
    suffix = Path(path).suffix.lower()
    if suffix not in _SUFFIXES:
        raise InputError(
            f"cannot tell how to write {path}; end its name in .csv, .csv.gz, .nc, .tif, .vtu or .pvtu"
        )
    return _SUFFIXES[suffix]


@dataclass(frozen=True)
class Layout:
    """The places of a prediction's rows, and what else is needed to write or plot them.

    Attributes:
        places: The coordinates of the rows.
        table: The columns that the user gave with the points.
        units: The unit of each result column that has one.
        mesh: The mesh whose nodes are the rows, if there is one.
        inputs: The files that were read, which must not be overwritten.
        vectors: Pairs of names that are the components of one vector.
        local_nodes: This rank's nodes in the model's coordinates, if the rows are only this rank's part of a
            distributed mesh. Otherwise None.
        totals: The weights and groups with which the rows are still to be summed, if they are.
    """

    places: Measurements
    table: Table
    units: Mapping[str, str]
    mesh: Mesh | None = None
    inputs: list[Path] = field(default_factory=list)
    vectors: list[tuple[str, str]] = field(default_factory=list)
    local_nodes: Array | None = None
    totals: Totals | None = None

    @staticmethod
    def without_coordinates(table: Table, inputs: list[Path]) -> "Layout":
        """Returns the layout of rows that lie at no place, such as totals. `table` tells them apart."""
        nothing = np.zeros((len(table.rows), 0))
        return Layout(
            Measurements(Schema([]), nothing, table.rows, nothing, nothing), table, {}, inputs=inputs
        )

    @property
    def has_coordinates(self) -> bool:
        return bool(self.places.schema.coords)


class Prediction:
    """Values at places, from `predict` or `simulate`. `prediction["u_mean"]` is one column.

    Attributes:
        sd_error: The relative standard error of the standard deviations: 0 unless they were sampled.
        warnings: What to know before using the numbers.

    Example:
        >>> prediction = physmle.fit("matern", survey).predict(grid=(4, 3))
        >>> list(prediction.to_frame())
        ['x', 'y', 'value_mean', 'value_sd']
        >>> prediction.to_xarray()["value_sd"].shape
        (3, 4)
    """

    def __init__(
        self,
        columns: Mapping[str, Array],
        layout: Layout,
        sd_error: float = 0.0,
        warnings: list[str] | None = None,
        team: Team | None = None,
    ) -> None:
        self._columns = dict(columns)
        self._layout = layout
        self._team = team or Team()
        self.sd_error = sd_error
        self.warnings = warnings or []

    def __getitem__(self, name: str) -> Array:
        return self._columns[name] if name in self._columns else self.to_frame()[name].to_numpy()

    def __repr__(self) -> str:
        return repr(self.to_frame())

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_team": Team()}

    def to_frame(self) -> pd.DataFrame:
        """Converts the prediction to a table.

        Returns:
            The points' own columns and then the results, with rows in the points' order.
        """
        table = self._layout.table
        places = self._layout.places
        point_columns = {name: _typed(table, name) for name in table.cells if name not in self._columns}
        return pd.DataFrame(
            point_columns | dict(zip(places.schema.coords, places.coordinates.T, strict=True)) | self._columns
        )

    def to_xarray(self) -> xr.Dataset:
        """Converts the prediction to a dataset with CF attributes.

        Returns:
            The columns on the points' grid if they have one, or else along the dimension `point`.
        """
        table = self._layout.table
        units = {name: header.units for name, header in table.headers.items()} | dict(self._layout.units)
        frame = self.to_frame()
        for name in frame.select_dtypes("datetimetz"):  # times in NetCDF are in UTC
            frame[name] = frame[name].dt.tz_convert(None)
        dataset = grids.as_dataset(frame, table.grid, units)
        for name in set(table.grid) & set(table.headers):
            if (calendar := table.headers[name].calendar) and dataset[name].dtype.kind in "OU":
                dataset.coords[name] = as_dates(dataset[name].to_numpy(), calendar)
        schema = self._layout.places.schema
        grids.describe_coordinates(dataset, schema.coords, schema.frame.geographic, schema.grid_mapping)
        for name in self._columns:
            attributes = dataset.variables[grids.netcdf_name(name)].attrs
            attributes["long_name"] = name.replace("_sd", " standard deviation").replace("_", " ")
            if schema.grid_mapping:
                attributes["grid_mapping"] = "crs"
            if self.sd_error and name.endswith("_sd"):
                attributes["relative_sampling_error"] = self.sd_error
        if self.warnings:
            dataset.attrs["comment"] = "; ".join(self.warnings)
        return dataset.set_coords([grids.netcdf_name(name) for name in schema.coords])

    def save(self, path: PathLike, *, comm: Communicator = None) -> None:
        """Writes CSV, NetCDF, GeoTIFF, VTU or PVTU, by the name's ending. Collective, as all writers are.

        Args:
            path: The file.
            comm: The ranks that make this call, of which the first writes. By default they are those
                that made the prediction.
        """
        if format_of(path) == "pvtu":
            self._to_pvtu(Path(path), team_of(comm, self._team))
        else:
            getattr(self, f"to_{format_of(path)}")(path, comm=comm)

    @shares_keywords_with(save)
    def to_csv(self, path: PathLike, *, comm: Communicator = None) -> None:
        """Writes `to_frame` as CSV.

        Args:
            path: The file. It is compressed if its name ends in `.gz`.
        """
        self._write(path, lambda scratch: write_csv(self.to_frame(), scratch), comm)

    @shares_keywords_with(save)
    def to_netcdf(self, path: PathLike, *, comm: Communicator = None) -> None:
        """Writes `to_xarray` as NetCDF 4.

        Args:
            path: The file.
        """
        self._write(path, lambda scratch: grids.write_netcdf(self.to_xarray(), scratch), comm)

    @shares_keywords_with(save)
    def to_vtu(self, path: PathLike, *, comm: Communicator = None) -> None:
        """Writes the results for ParaView: on the mesh or the grid if there is one, or else as points.

        Args:
            path: The file.
        """
        self._require_places(path)
        self._write(path, self._write_vtu, comm)

    @shares_keywords_with(save)
    def to_geotiff(self, path: PathLike, *, comm: Communicator = None) -> None:
        """Writes a band for each result, if the points lie on a regular grid in two dimensions.

        Args:
            path: The file.
        """
        self._require_places(path)
        places = self._layout.places
        system = places.schema.reference_system
        coordinates = places.continuous_coordinates * system.scale
        is_on_wgs84 = places.schema.frame.geographic and not datum_name(places.schema.grid_mapping)
        crs = pyproj.CRS.from_epsg(4326) if is_on_wgs84 else system.crs
        if places.schema.frame.geographic and coordinates[:, 0].min() >= 180:
            coordinates[:, 0] -= 360
        self._write(
            path,
            lambda scratch: write_geotiff(scratch, coordinates, self._columns, self._layout.units, crs),
            comm,
        )

    def plot(self) -> "Figure":
        """Draws maps of each mean and standard deviation; or for totals, each mean with its interval.

        Returns:
            A matplotlib Figure.
        """
        from physmle._results import maps  # matplotlib is slow to import

        self._require_whole()
        layout = self._layout
        if not layout.has_coordinates:
            return maps.of_rows(self._columns, self.to_frame()[list(layout.table.cells)])
        shape = tuple(len(axis) for axis in layout.table.grid.values() if len(axis) > 1)
        return maps.of_results(self._columns, layout.places, shape, layout.vectors, layout.units)

    def _write(self, path: PathLike, write: Callable[[Path], object], comm: Communicator) -> None:
        self._require_whole()
        write_atomically(path, write, self._layout.inputs, team_of(comm, self._team))

    def _write_vtu(self, path: Path) -> None:
        coordinates = self._layout.places.continuous_coordinates
        mesh = self._layout.mesh
        cells = (
            (mesh.cell_type, mesh.cells) if mesh else grids.grid_cells(coordinates, self._layout.table.grid)
        )
        grids.write_vtu(coordinates, cells, self._columns, path)

    def _to_pvtu(self, path: Path, team: Team) -> None:
        """Writes a VTU file for each rank's part of the mesh, and then the PVTU index at `path`.

        Collective.
        """
        self._require_places(path)
        inputs = self._layout.inputs
        team.once(lambda: check_target(path, inputs))
        pieces = [f"{path.stem}-piece-{rank}.vtu" for rank in range(team.size if self._is_part else 1)]
        with team.together():
            if team.rank < len(pieces):
                write_atomically(path.with_name(pieces[team.rank]), self._write_vtu, inputs, ALONE)
        write_atomically(
            path, lambda scratch: grids.write_pvtu(pieces, list(self._columns), scratch), inputs, team
        )

    @property
    def _is_part(self) -> bool:
        """Whether this rank holds only its own part of a prediction on a distributed mesh."""
        return self._layout.local_nodes is not None

    def _require_places(self, path: PathLike) -> None:
        if not self._layout.has_coordinates:
            raise InputError(
                f"these rows lie at no place, so {path} cannot hold them; write a .csv or .nc file"
            )

    def _require_whole(self) -> None:
        if self._is_part:
            raise InputError(
                "a prediction on a distributed mesh is in parts; save it as a .pvtu file, for ParaView"
            )


def _typed(table: Table, name: str) -> Array:
    """Returns a column of the user's table, converted from text to numbers where that loses nothing.

    A code with leading zeros, or with 16 digits or more, stays text. Times keep their zone.
    """
    column = table.cells[name]
    if (times := zoned_column(table, name)) is not None:
        return times
    if (
        column.dtype.kind != "O"
        or not table.headers[name].numeric
        or any(re.match(r"0\d|\d{16}", cell) for cell in column)
    ):
        return column
    try:
        values = cells.numbers(table, name)
    except InputError:
        return column
    return values.astype(int) if all(cell.lstrip("-").isdigit() for cell in column) else values
