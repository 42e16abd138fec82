"""Sites and rasters in many reference systems and formats, against pyproj's own transformations."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import physmle
from physmle._io import raster
from physmle._observations import known_inputs
from support import Kernel, measured

geopandas = pytest.importorskip("geopandas")
rasterio = pytest.importorskip("rasterio")
rioxarray = pytest.importorskip("rioxarray")

# Around Calais: WGS 84, OSGB36, ED50, grads from Paris, and projections on four datums.
SYSTEMS = [4326, 4277, 4230, 4807, 27700, 23031, 27571, 32631]
LON = 1.5 + np.array([0, 0.011, -0.007])
LAT = 51 + np.array([0, -0.004, 0.009])
HELD = {"set": {"sigma": 1, "length": 0.3, "noise": 0.01}, "order": 0}


def transformed(source, target, x, y):
    return np.array(pyproj.Transformer.from_crs(source, target, always_xy=True).transform(x, y))


def sites_in(code, form):
    """Returns the sites as a source of data, and their coordinates."""
    x, y = transformed(4326, code, LON, LAT)
    frame = geopandas.GeoDataFrame({"value": [1.0, 3, 2]}, geometry=geopandas.points_from_xy(x, y), crs=code)
    if form == "frame":
        return frame, (x, y)
    name = f"sites-{code}.{form[:7]}"
    if form.startswith("parquet"):
        frame.to_parquet(name, geometry_encoding=form[8:], write_covering_bbox=True)
    else:
        frame.to_file(name)
    return name, (x, y)


def ramp(code):
    """Writes a GeoTIFF that is linear in its own coordinates. Returns its values as a function of those."""
    x, y = transformed(4326, code, LON[0], LAT[0])
    size = 0.002 if pyproj.CRS(code).is_geographic else 200
    transform = rasterio.Affine(size, 0, x - 15 * size, 0, -size, y + 15 * size)
    rows, columns = np.mgrid[:30, :30] + 0.5
    with rasterio.open("ramp.tif", "w", "GTiff", 30, 30, 1, f"EPSG:{code}", transform, "float64") as file:
        file.write(columns + 2 * rows, 1)
    return lambda at_x, at_y: 45 + (at_x - x) / size - 2 * (at_y - y) / size


@pytest.mark.slow
@settings(max_examples=10)
@given(
    st.sampled_from(SYSTEMS),
    st.sampled_from(["frame", "gpkg", "shp", "parquet-WKB", "parquet-geoarrow"]),
    st.sampled_from(SYSTEMS),
)
def test_sites_read_a_raster_at_their_own_places(site_code, form, raster_code):
    source, places = sites_in(site_code, form)
    expected = ramp(raster_code)(*transformed(site_code, raster_code, *places))
    data = measured(source, covariates="ramp.tif")
    assert data.covariates[:, 0] == pytest.approx(expected, abs=1e-3)
    known, _ = known_inputs.read_input("ramp", Path("ramp.tif"), [], data, data.points, 2)
    assert known.interpolant(data.points)()[:, 0] == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
def test_points_and_maps_keep_the_datum_of_a_fit():
    frame, (lon, lat) = sites_in(4277, "frame")
    physmle.evaluate(Kernel, frame, **HELD).save("fit.json")
    fit = physmle.load("fit.json", model=Kernel)
    assert "OSGB36" in str(fit)
    for points in (frame.to_crs(4326), frame.to_crs(27700), {"lon": lon, "lat": lat}):
        assert fit.predict(points)["value_mean"] == pytest.approx(frame["value"], abs=2e-3)
    fit.predict(grid=4).save("map.tif")
    with rasterio.open("map.tif") as file:
        assert file.crs.to_epsg() == 4277


def cf_raster(mapping, x, y, attributes, names=("x", "y")):
    axes = {names[0]: (names[0], x, attributes[0]), names[1]: (names[1], y, attributes[1])}
    values = x + 2 * y[:, None]
    xr.Dataset(
        {"ramp": (names[::-1], values, {"grid_mapping": "crs"}), "crs": ((), 0, mapping)}, axes
    ).to_netcdf("g.nc")


@pytest.mark.slow
@settings(max_examples=8)
@given(
    st.sampled_from([("m", 1), ("km", 1000), ("ft", 0.3048)]),
    st.sampled_from([0, 4e5, -1.2e6]),
    st.sampled_from([[50.0, 53.0], 48.0]),
)
def test_a_grid_mapping_means_what_cf_says(unit, false_origin, parallels):
    """The false origin is in the unit of the axes, and a tangent cone's origin may be off its parallel."""
    name, metres = unit
    mapping = {"grid_mapping_name": "lambert_conformal_conic", "standard_parallel": parallels}
    mapping |= {"longitude_of_central_meridian": 3.0, "latitude_of_projection_origin": 50.5}
    mapping |= {"false_easting": false_origin / metres, "false_northing": 2 * false_origin / metres}
    first, second = np.resize(parallels, 2)
    projection = pyproj.Proj(
        proj="lcc", lat_1=first, lat_2=second, lat_0=50.5, lon_0=3, x_0=false_origin, y_0=2 * false_origin
    )
    x, y = np.array(projection(LON, LAT)) / metres
    steps = np.linspace(-5e3, 5e3, 5) / metres
    cf_raster(mapping, x[0] + steps, y[0] + steps, [{"units": name}] * 2)
    data = measured(pd.DataFrame({"lon": LON, "lat": LAT, "value": 1.0}), covariates="g.nc")
    assert data.covariates[:, 0] == pytest.approx(x + 2 * y, abs=0.01 / metres)


def test_a_grid_with_a_rotated_pole_and_no_longitudes():
    mapping = {"grid_mapping_name": "rotated_latitude_longitude"}
    mapping |= {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -170.0}
    names = [{"standard_name": f"grid_{name}", "units": "degrees"} for name in ("longitude", "latitude")]
    cf_raster(mapping, np.array([-1.0, 0, 1]), np.array([-2.0, 0, 2]), names, ("rlon", "rlat"))
    data = measured("g.nc")
    assert data.coordinates[1::3] == pytest.approx(np.array([[10, 48], [10, 50], [10, 52]]))
    sites = pd.DataFrame({"lon": 10.0, "lat": [49.5, 51], "value": 1.0})
    assert measured(sites, covariates="g.nc").covariates[:, 0] == pytest.approx([-1, 2])


@pytest.mark.parametrize("code", [4277, 27700])
def test_an_array_of_rioxarray_is_read_as_its_file(code):
    ramp(code)
    from_file = measured("ramp.tif")
    with rioxarray.open_rasterio("ramp.tif") as array:
        from_array = measured(2 * array.squeeze())  # arithmetic may drop the attributes
    assert from_array.points == pytest.approx(from_file.points)
    assert from_array.schema.reference_system.crs.equals(f"EPSG:{code}", ignore_axis_order=True)


@pytest.mark.slow
@settings(max_examples=20)
@given(
    st.sampled_from([0, -180, 1.25, 20]),
    st.sampled_from([0, 1]),
    st.sampled_from([0, 180, 20, -75]),
    st.booleans(),
    st.booleans(),
)
def test_a_global_grid_has_no_seam(start, repeated_columns, meridian, is_reversed, is_cut):
    lon = start + 2.5 * np.arange(144 + repeated_columns)
    lat = np.arange(-80.0, 81, 10)
    grid = xr.DataArray(np.sin(np.radians(3 * lon)) + lat[:, None], {"lat": lat, "lon": lon}, name="wave")
    (grid[::-1, ::-1].T if is_reversed else grid).to_netcdf("globe.nc")
    site_lon = (meridian + np.array([-4, -1.3, -0.2, 0.4, 3]) + 180) % 360 - 180
    sites = pd.DataFrame({"lon": site_lon, "lat": [50, 51, 53, 52.0, 50], "value": 1.0})
    expected = np.interp(site_lon, lon[:144], np.sin(np.radians(3 * lon[:144])), period=360) + sites["lat"]
    with pytest.MonkeyPatch.context() as patch:
        for module in (raster, known_inputs) if is_cut else ():
            patch.setattr(module, "_KEPT_WHOLE", 10)
        data = measured(sites, covariates="globe.nc")
        known, notes = known_inputs.read_input("wave", Path("globe.nc"), [], data, data.points, 2)
    assert data.covariates[:, 0] == pytest.approx(expected)
    assert known.interpolant(data.points)()[:, 0] == pytest.approx(expected) and not notes
    assert (len(data.schema.rasters["globe"].x) < 20) == (len(known.points) < 1000) == is_cut


def test_files_of_wps_and_a_series_from_wrf():
    lat, lon = np.mgrid[30:33, -90:-86].astype(float)[:, None]
    dimensions = ("Time", "south_north", "west_east")
    for hour in (0, 1):
        variables = {
            "XLONG_M": (dimensions, lon, {"units": "degrees longitude"}),
            "XLAT_M": (dimensions, lat, {"units": "degrees latitude"}),
            "SKINTEMP": (dimensions, lat + lon / 10 + hour),
        }
        xr.Dataset(variables).to_netcdf(f"met_em{hour}.nc")
    data = measured(["met_em0.nc", "met_em1.nc"], replicate="Time")
    assert data.schema.frame.geographic
    assert data.values[:, 0] == pytest.approx(data.coordinates @ [0.1, 1] + data.replicates.astype(float))


@pytest.mark.parametrize("kind", ["LineString", "Polygon", "MultiPolygon"])
def test_geoparquet_has_the_same_shapes_in_both_encodings(kind):
    rings = [[[shift, 0], [shift + 1, 0], [shift, 2], [shift, 0]] for shift in (0, 3)]
    nested = {"LineString": lambda ring: ring, "Polygon": lambda ring: [ring]}.get(
        kind, lambda ring: [[ring]]
    )
    features = [
        {"properties": {"value": 1.5}, "geometry": {"type": kind, "coordinates": nested(ring)}}
        for ring in rings
    ]
    frame = geopandas.GeoDataFrame.from_features(features, crs=32631)
    frame.to_parquet("d.parquet", geometry_encoding="geoarrow")
    assert measured("d.parquet").footprints.edges.tolist() == measured(frame).footprints.edges.tolist()
