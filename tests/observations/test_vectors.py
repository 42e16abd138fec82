"""Vectors on a map, against a planar covariance that is rotated by PROJ's meridian convergence."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
import ufl
import xarray
from scipy import stats

import oracle
import physmle
from laplace_cases import laplace
from support import unit_box, write_mesh

UNIT_MESH = unit_box(2, 5)
MESH = replace(UNIT_MESH, points=[-25, 55] + UNIT_MESH.points * [50, 20])
# The sites are symmetric about the meridian 0, and their middle is at this latitude.
PLANE = pyproj.Proj("+proj=stere +lon_0=0 +lat_0=65.61 +ellps=WGS84 +units=km")
FEM = oracle.P1(np.column_stack(PLANE(*MESH.points.T)), MESH.cells)
FIELDS = {"sigma_u": 0.9, "sigma_v": 0.4, "length": 500.0}
NOISES = {"noise_u": 0.1, "noise_v": 0.5}


class Flow(physmle.Model):
    """Its two components differ in variance, so that a wrong rotation changes the covariance."""

    sigma_u = physmle.Parameter(1.0, lower=0)
    sigma_v = physmle.Parameter(1.0, lower=0)
    length = physmle.Parameter(500.0, lower=0)
    noise_u = physmle.Model.noise
    noise_v = physmle.Model.noise
    observed = ("u", "v")

    def outputs(self, mesh):
        return {
            "u": physmle.matern_field(mesh, sigma=self.sigma_u, length=self.length),
            "v": physmle.matern_field(mesh, sigma=self.sigma_v, length=self.length),
        }


@pytest.fixture(autouse=True)
def _mesh_file():
    write_mesh("m.msh", MESH)


def sites():
    longitude, latitude = np.meshgrid([-20.0, -12, -3, 3, 12, 20], [59.0, 63, 67, 71])
    return pd.DataFrame({"lon": longitude.ravel(), "lat": latitude.ravel()})


def winds(seed=0):
    u, v = np.random.default_rng(seed).standard_normal((2, len(sites())))
    return sites().assign(u=u + 1, v=v)


def stacked(table, suffix=""):
    return np.concatenate([table["u" + suffix], table["v" + suffix]])


def rotation(table):
    """From all x and then all y components, to all eastward and then all northward ones."""
    angle = np.radians(PLANE.get_factors(table["lon"], table["lat"]).meridian_convergence)
    cosine, sine = np.diag(np.cos(angle)), np.diag(np.sin(angle))
    return np.block([[cosine, sine], [-sine, cosine]])


def in_plane(table, longitude="lon", latitude="lat"):
    return np.column_stack(PLANE(table[longitude], table[latitude]))


def from_nodes(table):
    return rotation(table) @ np.kron(np.eye(2), FEM.at(in_plane(table)))


def at_nodes(values=FIELDS):
    return np.kron(np.diag([values["sigma_u"], values["sigma_v"]]) ** 2, FEM.matern(values["length"]))


def signal(table, values=FIELDS):
    return from_nodes(table) @ at_nodes(values) @ from_nodes(table).T


def noise(table, values=NOISES):
    return np.diag(np.repeat([values["noise_u"], values["noise_v"]], len(table)) ** 2)


def constants(table):
    """The design of a constant for each of the plane's components."""
    return rotation(table) @ np.kron(np.eye(2), np.ones((len(table), 1)))


def evaluated(table, parameters=FIELDS | NOISES, **keywords):
    return physmle.evaluate(Flow, table, mesh="m.msh", set=parameters, tol=1e-6, **keywords)


def left_out_residuals(y, covariance):
    precision = np.linalg.inv(covariance)
    return precision @ y / np.diagonal(precision)


def by_output(residuals, column):
    return residuals.sort_values(["output", "row"])[column].to_numpy()


@pytest.mark.parametrize("engine", ["dense", "sparse", "hodlr"])
def test_each_noise_belongs_to_an_eastward_or_northward_component(engine):
    table = winds()
    fit = evaluated(table, engine=engine)

    def model(values):
        return 0, signal(table, values) + noise(table, values)

    values = FIELDS | NOISES
    expected = oracle.loglik(stacked(table), *model(values), constants(table))
    assert fit.loglik == pytest.approx(expected, abs=1e-6)
    if engine == "dense":
        score, _ = oracle.derivatives(stacked(table), model, values, fit.free, constants(table))
        assert fit.score == pytest.approx(score, rel=1e-5)


def test_residuals_are_eastward_and_northward():
    table = winds()
    residuals = evaluated(table, mean="none").residuals()
    assert by_output(residuals, "observed").tolist() == stacked(table).tolist()
    expected = left_out_residuals(stacked(table), signal(table) + noise(table))
    assert by_output(residuals, "residual") == pytest.approx(expected, abs=1e-6)


def test_replicates_with_different_sites_add_their_likelihoods():
    days = [winds(0), winds(1)[::-1], winds(2)[:9], winds(3)[9:]]
    table = pd.concat([day.assign(day=number) for number, day in enumerate(days)])
    expected = sum(oracle.loglik(stacked(day), 0, signal(day) + noise(day)) for day in days)
    assert evaluated(table, replicate="day", mean="none").loglik == pytest.approx(expected, abs=1e-6)


def test_a_difference_is_rotated_as_at_its_first_place():
    table = winds().assign(lon2=lambda rows: rows["lon"] + 3, lat2=lambda rows: rows["lat"] + 1)
    differences = FEM.at(in_plane(table)) - FEM.at(in_plane(table, "lon2", "lat2"))
    operator = rotation(table) @ np.kron(np.eye(2), differences)
    expected = oracle.loglik(stacked(table), 0, operator @ at_nodes() @ operator.T + noise(table))
    fit = evaluated(table, ends="lon2,lat2", measure="difference", mean="none")
    assert fit.loglik == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("measured", ["u", "v"])
def test_one_measured_component_predicts_both(measured):
    table = winds()
    fit = evaluated(table, FIELDS | {f"noise_{measured}": 0.3}, values=measured)
    column = "uv".index(measured)
    rows = np.arange(len(table)) + column * len(table)
    operator = from_nodes(table)[rows]
    covariance = operator @ at_nodes() @ operator.T + 0.3**2 * np.eye(len(table))
    design = constants(table)[rows][:, [column]]
    y = table[measured].to_numpy()
    assert fit.loglik == pytest.approx(oracle.loglik(y, 0, covariance, design), abs=1e-6)

    places = pd.DataFrame({"lon": [-18.0, 1, 15], "lat": [60.0, 66, 70]})
    cross = from_nodes(places) @ at_nodes() @ operator.T
    prior = np.diagonal(signal(places))
    mean, deviation = oracle.krige(y, covariance, cross, prior, design, constants(places)[:, [column]])
    predicted = fit.predict(places, outputs="u,v", within_cells=False)
    assert stacked(predicted, "_mean") == pytest.approx(mean, abs=1e-6)
    assert stacked(predicted, "_sd") == pytest.approx(deviation, abs=1e-6)


@pytest.mark.parametrize("observed", [(), ("u",)])
def test_a_measured_component_is_rotated_however_the_model_declares_it(observed):
    table = winds()
    declared = type("Declared", (Flow,), {"observed": observed})
    keywords = {"mesh": "m.msh", "set": FIELDS | {"noise_u": 0.3}, "values": "u", "order": 0}
    fit = physmle.evaluate(declared, table.drop(columns="v"), **keywords)
    assert fit.loglik == pytest.approx(physmle.evaluate(Flow, table, **keywords).loglik, abs=1e-8)


def test_a_vector_output_is_rotated_like_its_named_components():
    class Packed(Flow):
        observed = ("q",)

        def outputs(self, mesh):
            return {"q": ufl.as_vector(list(super().outputs(mesh).values()))}

    table = winds()
    keywords = {"mesh": "m.msh", "order": 0}
    fit = physmle.evaluate(Packed, table, values="u,v", set=FIELDS | {"noise": 0.3}, **keywords)
    expected = physmle.evaluate(Flow, table, set=FIELDS | {"noise_u": 0.3, "noise_v": 0.3}, **keywords)
    assert fit.loglik == pytest.approx(expected.loglik, abs=1e-8)


def test_a_component_may_be_censored():
    table = winds()
    y = stacked(table)
    is_censored = np.concatenate([table["u"] < 0.5, np.zeros(len(table), bool)])
    assert is_censored.sum() > 3
    scale = np.repeat([0.3, 0.5], len(table))

    def density(eta):
        return np.where(is_censored, stats.norm.logcdf(0.5, eta, scale), stats.norm.logpdf(y, eta, scale))

    cells = table.assign(u=["<0.5" if value < 0.5 else repr(value) for value in table["u"]])
    fit = evaluated(cells, FIELDS | {"noise_u": 0.3, "noise_v": 0.5}, mean="none")
    assert fit.loglik == pytest.approx(laplace(density, 0 * y, signal(table))[0], abs=1e-5)


def test_components_may_have_a_family_with_a_link():
    u, v = np.random.default_rng(0).poisson(2, (2, len(sites())))
    table = sites().assign(u=u, v=v)
    y = stacked(table)
    expected = laplace(lambda eta: stats.poisson.logpmf(y, np.exp(eta)), 0.0 * y, signal(table))[0]
    fit = evaluated(table, FIELDS, family="poisson", mean="none")
    assert fit.loglik == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
def test_student_noise_is_eastward_and_northward():
    table = winds()
    y = stacked(table)
    scale = np.repeat([0.6, 0.8], len(table))
    weight = (4 + 1) / (4 + 3) / scale**2
    expected = laplace(lambda eta: stats.t.logpdf(y, 4, eta, scale), 0 * y, signal(table), weight)[0]
    values = FIELDS | {"noise_u": 0.6, "noise_v": 0.8, "df_u": 4, "df_v": 4}
    assert evaluated(table, values, family="student", mean="none").loglik == pytest.approx(expected, abs=1e-5)


def test_simulated_noise_and_counts_are_eastward_and_northward():
    def simulated(values, **keywords):
        return physmle.simulate(Flow, sites(), mesh="m.msh", set=FIELDS | values, **keywords)

    exact = simulated({"noise_u": 0, "noise_v": 0})
    noisy = simulated({"noise_u": 0, "noise_v": 1})
    assert noisy["u"] == pytest.approx(exact["u"], abs=1e-12)
    assert 0.5 < np.std(noisy["v"] - exact["v"]) < 1.5
    counts = stacked(simulated({}, family="poisson"))
    assert counts.any() and (counts % 1 == 0).all()


def test_starting_values_are_those_of_the_same_vectors_in_the_plane():
    table = winds()
    x, y = in_plane(table).T
    u, v = (rotation(table).T @ stacked(table)).reshape(2, -1)
    write_mesh("plane.msh", replace(MESH, points=FEM.points))
    planar = physmle.evaluate(Flow, pd.DataFrame({"x": x, "y": y, "u": u, "v": v}), mesh="plane.msh", order=0)
    on_map = physmle.evaluate(Flow, table, mesh="m.msh", order=0)
    for name in NOISES:
        assert on_map.parameters[name].value == pytest.approx(planar.parameters[name].value, rel=1e-6)


def test_a_fit_of_format_3_keeps_its_noise_along_the_axes_of_the_plane():
    table = winds()
    evaluated(table, mean="none").save("fit.json")
    document = json.loads(Path("fit.json").read_text())
    assert document["format"] == 4
    del document["state"]["measurements"]["schema"]["rotates_data_to_plane"]
    Path("old.json").write_text(json.dumps(document | {"format": 3}))
    physmle.load("old.json", model=Flow).save("again.json")

    to_plane = rotation(table).T
    y = to_plane @ stacked(table)
    expected = left_out_residuals(y, to_plane @ signal(table) @ to_plane.T + noise(table))
    for path in ("old.json", "again.json"):
        residuals = physmle.load(path, model=Flow).residuals()
        assert by_output(residuals, "observed") == pytest.approx(y, abs=1e-6)
        assert by_output(residuals, "residual") == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"values": "u"}, "u lies along a grid's axis.*give both components"),
        ({"values": "v"}, "v lies along a grid's axis.*give both components"),
        ({"values": "u,v", "limits": "limit"}, "u lies along a grid's axis.*cannot be censored"),
    ],
)
def test_a_vector_along_a_grid_must_be_whole(keywords, message):
    table = winds().assign(limit=0.0)
    grid = xarray.Dataset({name: (("j", "i"), table[name].to_numpy().reshape(4, 6)) for name in table})
    grid["u"].attrs["standard_name"] = "x_wind"
    grid["v"].attrs["standard_name"] = "y_wind"
    with pytest.raises(physmle.InputError, match=message):
        evaluated(grid.set_coords(["lon", "lat"]), **keywords)
