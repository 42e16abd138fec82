"""Lines, areas, periods and differences, against closed forms and dense algebra."""

import json

import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import oracle
import physmle
from physics_cases import CASES, FEM, field_covariance, from_rest, keywords_of, model_of, write_files
from physmle._observations.footprints import Resolution
from support import Kernel, kernel, measured, run

VALUES = {"sigma": 1.2, "length": 0.35, "noise": 0.1}
READ = {"coords": "x,y", "values": "value", "ends": "x2,y2", "shapes": "shape", "measure": "kind"}
HOLED = (
    "POLYGON ((0.1 0.1, 0.9 0.2, 0.8 0.9, 0.5 0.5, 0.2 0.8, 0.1 0.1), (0.3 0.3, 0.5 0.3, 0.4 0.4, 0.3 0.3))"
)


def mixed(seed=0, count=5):
    """Rows of every kind in space, in one table."""
    generator = np.random.default_rng(seed)
    kinds = ["", "average", "integral", "difference"] * count
    table = pd.DataFrame(generator.uniform(0, 1, (len(kinds), 4)), columns=["x", "y", "x2", "y2"]).assign(
        kind=kinds
    )
    table.loc[table["kind"] == "", ["x2", "y2"]] = np.nan
    shapes = pd.DataFrame(
        {
            "shape": [HOLED, "LINESTRING (0 0, 0.5 0.9, 1 0.3)", shapely.box(0.6, 0, 1, 0.3 + seed / 9).wkt],
            "kind": ["average", "Integral", "integral"],
        }
    )
    table = pd.concat([table, shapes], ignore_index=True)
    return table.assign(value=generator.standard_normal(len(table)))


def finely(table, functions, every=37):
    """What each row measures of some functions, by brute force."""
    grid = np.stack(
        np.meshgrid(*[(np.arange(1000) + 0.5) / 1000, (np.arange(990) + 0.5) / 990]), axis=-1
    ).reshape(-1, 2)
    found = []
    for row in table.itertuples():
        if row.kind in ("", "difference"):
            ends = functions(np.array([[row.x, row.y], [row.x2, row.y2]])[: 1 + bool(row.kind)])
            found.append(ends[0] - ends[1:].sum(axis=0))
            continue
        has_shape = isinstance(row.shape, str)
        shape = (
            shapely.from_wkt(row.shape)
            if has_shape
            else shapely.LineString([(row.x, row.y), (row.x2, row.y2)])
        )
        along = (
            shapely.line_interpolate_point(shape, (np.arange(999) + 0.5) / 999, normalized=True)
            if not shape.area
            else None
        )
        points = (
            grid[shapely.contains_xy(shape, *grid.T)][::every]
            if shape.area
            else shapely.get_coordinates(along)
        )
        found.append(
            functions(points).mean(axis=0) * (1 if row.kind == "average" else shape.area or shape.length)
        )
    return np.array(found)


def quadrature(table, spacing, **keywords):
    data = measured(table, **keywords)
    sites = data.sites(np.arange(len(table)), np.full(len(table), "value"))
    return data.plane_footprints.expand(sites, Resolution(spacing))


@given(st.integers(0, 10**6), st.sampled_from([0.03, 0.3, np.inf]))
def test_a_polygon_s_quadrature_is_exact_for_a_linear_function(seed, spacing):
    generator = np.random.default_rng(seed)
    angles = np.linspace(0, 2 * np.pi, 9)[:-1] + generator.uniform(0, 0.5, 8)
    polygon = shapely.Polygon((generator.uniform(0.2, 1, 8) * np.array([np.cos(angles), np.sin(angles)])).T)
    table = pd.DataFrame({"shape": [polygon.wkt], "value": [1.0]})
    sites, weights = quadrature(table, spacing, shapes="shape", measure="integral")
    assert weights.sum() == pytest.approx(polygon.area)
    assert (weights @ sites.points)[0] / polygon.area == pytest.approx(polygon.centroid.coords[0], abs=1e-9)


def test_the_quadrature_converges_to_the_integrals():
    def wave(points):
        return np.cos(points @ [[3, 1], [2, -4]])

    table = mixed()
    errors = []
    for spacing in (0.16, 0.04):
        sites, weights = quadrature(table, spacing, **READ)
        errors.append(np.abs(weights @ wave(sites.points) - finely(table, wave, every=1)).max())
    assert errors[1] < 3e-3 and errors[0] > 8 * errors[1]


@pytest.mark.parametrize("engine", ["dense", "hodlr", "sparse"])
def test_a_mixed_table_agrees_with_dense_algebra(engine):
    write_files()
    table, new = mixed(), mixed(1, count=1)
    fit = physmle.evaluate(
        "matern", table, set=VALUES, mesh="square.msh", mean="linear", engine=engine, tol=1e-6, **READ
    )
    assert "5 differences between two places" in str(fit)
    both = pd.concat([table, new], ignore_index=True)
    sites, weights = quadrature(both, fit.mesh["cell_size"] / 4, **READ)
    maps = weights @ FEM.at(sites.points)
    assert maps == pytest.approx(finely(both, FEM.at), abs=1 / 64)  # the midpoint rule's error at a kink
    design = weights @ np.column_stack([np.ones(len(sites)), sites.points])
    n, y = len(table), table["value"].to_numpy()

    def moments(values):
        return 0, maps[:n] @ field_covariance(values) @ maps[:n].T + values["noise"] ** 2 * np.eye(n)

    assert fit.loglik == pytest.approx(oracle.loglik(y, *moments(VALUES), design[:n]), abs=1e-6)
    assert fit.score == pytest.approx(
        oracle.derivatives(y, moments, VALUES, fit.free, design[:n])[0], rel=1e-5
    )
    fit.save("fit.json")
    predicted = physmle.predict("fit.json", new.drop(columns="value"))
    joint = maps[n:] @ field_covariance(VALUES) @ maps.T
    mean, deviation = oracle.krige(
        y, moments(VALUES)[1], joint[:, :n], np.diagonal(joint[:, n:]), design[:n], design[n:]
    )
    assert predicted["value_mean"] == pytest.approx(mean, abs=1e-6)
    assert predicted["value_sd"] == pytest.approx(deviation, abs=1e-6)
    assert len(physmle.predict("fit.json", grid=5).to_frame()) == 25


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_agree_on_a_mixed_table(ranks):
    mixed().to_csv("mixed.csv", index=False)
    alone = physmle.evaluate("matern", "mixed.csv", set=VALUES, cell_size=0.1, cv="blocks:2", **READ)
    flags = [f"--{name}={value}" for name, value in READ.items()] + [
        f"--set={name}={value}" for name, value in VALUES.items()
    ]
    for more in (["--engine=hodlr"], [f"--ranks-per-solve={ranks}"]):
        done = run(
            ranks,
            "-m",
            "physmle",
            "evaluate",
            "matern",
            "mixed.csv",
            "--cell-size=0.1",
            "--cv=blocks:2",
            "--json",
            *flags,
            *more,
        )
        found = json.loads(done.stdout)
        assert found["loglik"] == pytest.approx(alone.loglik, abs=1e-6), done.stderr
        assert found["cv"]["crps"] == pytest.approx(alone.cv["crps"], rel=1e-6)


def test_a_black_box_measures_lines_in_replicates():
    table = mixed(count=2).iloc[:8]
    both = pd.concat([table.assign(run="a"), table.assign(run="b", value=1.0).iloc[::-1]])
    fit = physmle.evaluate(Kernel, both, set=VALUES, mean="none", replicate="run", order=0, **READ)
    covariance = finely(table, lambda first: finely(table, lambda second: kernel(second, first, 1.2, 0.35)).T)
    expected = [oracle.loglik(y, 0, covariance + 0.01 * np.eye(8)) for y in (table["value"], np.ones(8))]
    assert fit.loglik == pytest.approx(sum(expected), rel=2e-3)


def test_averages_over_periods_of_an_ar1_field_have_their_closed_form():
    """The means of an Ornstein-Uhlenbeck process over adjacent unit periods."""
    write_files()
    days = pd.date_range("2020-01-01", periods=7)
    table = pd.DataFrame(
        {"x": 0.5, "y": 0.5, "from": days[:-1], "to": days[1:], "value": np.sin(np.arange(6))}
    )
    values = VALUES | {"timescale": 2.0}
    keywords = {
        "set": values,
        "mesh": "square.msh",
        "options": {"in_time": "ar1"},
        "time": "from",
        "until": "to",
    }
    lags = np.abs(np.subtract.outer(*[np.arange(6)] * 2))
    correlation = np.where(lags, 8 * (np.cosh(0.5) - 1) * np.exp(-lags / 2), 8 * (np.exp(-0.5) - 0.5))
    centre = FEM.at(np.array([[0.5, 0.5]]))
    covariance = (centre @ field_covariance(values) @ centre.T) * correlation + 0.01 * np.eye(6)
    for engine in ("dense", "sparse"):
        fit = physmle.evaluate("matern", table, mean="none", engine=engine, **keywords)
        assert fit.loglik == pytest.approx(oracle.loglik(table["value"], 0, covariance), abs=0.01)
    assert (
        "timescale"
        in physmle.evaluate("matern", table, **keywords | {"set": values | {"timescale": 0.05}}).warnings[-1]
    )
    with pytest.raises(physmle.InputError, match="white field has no average"):
        physmle.evaluate("matern", table, **keywords | {"set": VALUES, "options": {"in_time": "white"}})
    with pytest.raises(physmle.InputError, match="no measurements over periods"):
        physmle.evaluate("matern", table, engine="kalman", **keywords)


def test_totals_over_periods_of_a_pde_are_exact():
    write_files()
    case = CASES["from_rest"]
    keywords = keywords_of(case)
    table = case.table.assign(until=case.table["time"] + 0.6)
    fit = physmle.evaluate(
        model_of(case), table, values="value", until="until", measure="integral", **keywords
    )
    offsets = np.linspace(0, 0.6, 13)  # every step is among these times
    mean, covariance = from_rest(
        pd.concat([table.assign(time=table["time"] + own) for own in offsets]), keywords["set"]
    )
    summing = np.kron(np.where(np.isin(offsets, [0, 0.6]), 0.025, 0.05), np.eye(len(table)))
    expected = oracle.loglik(
        table["value"], summing @ mean, summing @ covariance @ summing.T + 0.09 * np.eye(len(table))
    )
    assert fit.loglik == pytest.approx(expected, abs=1e-7)


def test_simulated_integrals_are_those_of_the_simulated_field():
    along = (np.arange(40) + 0.5) / 40
    table = pd.DataFrame({"x": [0, *along], "y": 0.3, "x2": [1, *np.full(40, np.nan)]})
    table["y2"] = 0.3 * table["x2"]
    drawn = physmle.simulate("matern", table, ends="x2,y2", set={"noise": 0, "length": 0.3}, cell_size=0.1)[
        "value"
    ]
    assert drawn[0] == pytest.approx(drawn[1:].mean(), abs=1e-9)


def test_features_on_a_map_are_averages_with_lengths_in_km():
    lines = [shapely.LineString([(10, 50 + step), (10, 51 + step)]) for step in range(3)]
    features = [
        {"type": "Feature", "properties": {"value": 1.0 + number}, "geometry": line.__geo_interface__}
        for number, line in enumerate(lines)
    ]
    with open("lines.geojson", "w") as file:
        json.dump({"type": "FeatureCollection", "features": features}, file)
    assert "3 averages along lines" in str(physmle.inspect("lines.geojson"))
    data = measured("lines.geojson", measure="integral")
    sites = data.sites(np.arange(3), np.full(3, "value"))
    assert data.plane_footprints.moments(sites)[:, 0] == pytest.approx(111.25, rel=1e-3)


@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        ({"y2": np.nan}, {}, r"row 2: give all of x2, y2, or none"),
        ({"kind": "sum"}, {}, r"row 2: kind is 'sum', and must be one of average"),
        ({"shape": "LINESTRING (0 0"}, {}, r"row 2: shape is 'LINESTRING \(0 0', and not WKT"),
        ({"shape": "POLYGON ((0 0, 1 1, 1 0, 0 1, 0 0))"}, {}, "row 2: shape is no valid shape: Self-inter"),
        ({"shape": "LINESTRING (0 0, 1 1)"}, {}, "row 2: it has both x2, y2 and a shape"),
        ({"x": 0.5, "y": 0.5, "x2": 0.5, "y2": 0.5}, {}, "row 2: both ends are one place"),
        (
            {"x2": np.nan, "y2": np.nan, "kind": "integral"},
            {},
            "row 2: kind is integral, but the row is one point",
        ),
        ({}, {"measure": "difference"}, "a difference needs its second place"),
        ({}, {"measure": "total"}, "must be one of average, integral, difference, or a column"),
        ({}, {"ends": "x2"}, "one column for each of x, y"),
        ({}, {"until": "x2"}, "`until` needs `time`"),
        ({}, {"ends": None, "shapes": None, "select": {"kind": "average"}}, "`measure` needs `ends`"),
    ],
)
def test_bad_footprints_are_refused(change, keywords, message):
    table = mixed()
    table.loc[1, list(change)] = list(change.values())
    with pytest.raises(physmle.InputError, match=message):
        measured(table, **READ | keywords)
