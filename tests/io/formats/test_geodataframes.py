"""A GeoDataFrame as data and as points to predict at, against the same rows in a plain table."""

import numpy as np
import pandas as pd
import pyproj
import pytest

import physmle
from support import Kernel, kernel

geopandas = pytest.importorskip("geopandas")
shapely = pytest.importorskip("shapely")

VALUES = {"sigma": 1.2, "length": 0.35, "noise": 0.1}
SHAPES = {
    "points": lambda x, y: shapely.Point(x, y),
    "lines": lambda x, y: shapely.LineString([(x, y), (x + 0.1, y + 0.2), (x + 0.2, y + 0.1)]),
    "polygons": lambda x, y: shapely.box(x, y, x + 0.2, y + 0.1),
}


def features(kind, count, seed, geometry_name):
    """A GeoDataFrame, the same rows as a plain table, and the keywords that read that table."""
    generator = np.random.default_rng(seed)
    corners = generator.uniform(0, 1, (count, 2))
    shapes = [SHAPES[kind](x, y) for x, y in corners]
    values = generator.standard_normal(count)
    frame = geopandas.GeoDataFrame({"value": values, geometry_name: shapes}, geometry=geometry_name)
    if kind == "points":
        return frame, pd.DataFrame({"x": corners[:, 0], "y": corners[:, 1], "value": values}), {}
    inside = shapely.get_coordinates(shapely.point_on_surface(shapes))
    table = pd.DataFrame({"x": inside[:, 0], "y": inside[:, 1], "value": values})
    return frame, table.assign(wkt=[shape.wkt for shape in shapes]), {"shapes": "wkt"}


@pytest.mark.parametrize("geometry_name", ["geometry", "footprint"])
@pytest.mark.parametrize("kind", SHAPES)
def test_features_are_data_and_points_to_predict_at(kind, geometry_name):
    frame, table, keywords = features(kind, 12, 0, geometry_name)
    from_frame = physmle.evaluate(Kernel, physmle.read(frame), set=VALUES, order=0)
    from_table = physmle.evaluate(Kernel, table, set=VALUES, order=0, **keywords)
    assert from_frame.n == 12 and from_frame.loglik == pytest.approx(from_table.loglik, rel=1e-9)

    new_frame, new_table, keywords = features(kind, 4, 1, geometry_name)
    predicted = from_frame.predict(new_frame.drop(columns="value"))
    expected = from_table.predict(new_table.drop(columns="value"), **keywords)
    for column in ("value_mean", "value_sd"):
        assert predicted[column] == pytest.approx(expected[column], rel=1e-8)


def test_a_fit_to_points_has_the_likelihood_of_dense_algebra():
    frame, table, _ = features("points", 30, 0, "place")
    fit = physmle.fit(Kernel, frame, mean="none", fix={"length": 0.35, "noise": 0.5})
    points = table[["x", "y"]].to_numpy()
    values = table["value"].to_numpy()
    covariance = kernel(points, points, fit.parameters["sigma"].value, 0.35) + 0.25 * np.eye(30)
    deviance = values @ np.linalg.solve(covariance, values) + np.linalg.slogdet(2 * np.pi * covariance)[1]
    assert fit.converged and fit.loglik == pytest.approx(-deviance / 2)


def test_points_in_another_reference_system_are_reprojected():
    _, table, _ = features("points", 12, 0, "geometry")
    east = 5e5 + 1000 * table["x"]
    north = 55e5 + 1000 * table["y"]
    frame = geopandas.GeoDataFrame(table[["value"]], geometry=shapely.points(east, north), crs=32632)
    fit = physmle.evaluate(Kernel, frame, set=VALUES | {"length": 350}, order=0)
    degrees = pyproj.Transformer.from_crs(32632, 4326, always_xy=True).transform(east, north)
    in_degrees = geopandas.GeoDataFrame(geometry=shapely.points(*degrees), crs=4326)
    assert fit.predict(in_degrees)["value_mean"] == pytest.approx(fit.predict(frame)["value_mean"], abs=1e-6)


@pytest.mark.parametrize("kind", SHAPES)
def test_one_feature_alone_is_predicted_as_it_is_among_others(kind):
    fit = physmle.evaluate(Kernel, features("points", 12, 0, "geometry")[0], set=VALUES, order=0)
    new_frame = features(kind, 2, 1, "geometry")[0].drop(columns="value")
    alone, among_others = (fit.predict(frame)["value_mean"] for frame in (new_frame[:1], new_frame))
    assert alone == pytest.approx(among_others[:1], rel=1e-3)  # the quadrature follows the features' extent
