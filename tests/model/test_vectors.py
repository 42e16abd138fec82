"""Any declared vector is turned with the map's projection, whatever its components are called."""

import numpy as np
import pandas as pd
import pytest

import physmle


class Current(physmle.Model):
    """Its components differ in variance, so a wrong turn changes the likelihood."""

    names = ("u", "v")

    def outputs(self, mesh):
        first, second, third = physmle.matern_field(mesh, sigma=(1, 0.2, 1), length=300)
        return dict(zip(self.names, (first, second, third), strict=False))


class Drift(Current):
    names = ("along", "across")
    vectors = [("along", "across")]


class Weather(Current):
    names = ("along", "across", "heat")
    vectors = [("along", "across")]


class Chemistry(Current):
    vectors = ()


class Scalars(Current):
    names = ("a", "b")


def polar_data(names):
    generator = np.random.default_rng(0)
    table = pd.DataFrame({"lon": generator.uniform(-60, 60, 25), "lat": generator.uniform(78, 84, 25)})
    return table.assign(**{name: generator.standard_normal(25) for name in names})


def result(model):
    fit = physmle.evaluate(model, polar_data(model.names), cell_size=150, set={"noise": 0.5}, order=0)
    columns = fit.predict({"lon": [50.0], "lat": [80.0]}).to_frame().filter(regex="_(mean|sd)$")
    return columns.to_numpy()[0, :4]


def test_a_declared_vector_is_turned_as_u_and_v_are():
    assert result(Drift) == pytest.approx(result(Current)) and result(Weather) == pytest.approx(
        result(Current)
    )
    assert result(Current) != pytest.approx(result(Scalars), abs=0.01)


def test_u_and_v_can_be_declared_to_be_no_vector():
    assert result(Chemistry) == pytest.approx(result(Scalars))


def test_a_simulated_vector_is_in_east_and_north():
    class Uniform(physmle.Model):
        vectors = [("along", "across")]

        def outputs(self, mesh):
            nothing = physmle.matern_field(mesh, sigma=0, length=300)
            return {"along": 1 + nothing, "across": nothing}

    drawn = physmle.simulate(Uniform, {"lon": [-90.0, 0, 90, 180], "lat": [85.0] * 4}, set={"noise": 0})
    # Round the pole, one direction in the plane is a different compass direction on each meridian.
    headings = np.degrees(np.arctan2(drawn["along"], drawn["across"]))
    assert np.diff(headings) % 360 == pytest.approx([90] * 3, abs=0.1)


def test_a_misspelt_component_is_named():
    class Misspelt(Drift):
        vectors = [("along", "acros")]

    with pytest.raises(physmle.InputError, match="Did you mean 'across'"):
        result(Misspelt)
