import numpy as np
import pandas as pd
import pytest

import oracle
import physmle
from support import Kernel, kernel, kernel_data

VALUES = {"sigma": 1.1, "length": 0.25, "noise": 0.3}
ENGINES = ["dense", "hodlr"]


def survey(n=300, days=1):
    """Replicates with different gaps, a covariate, a text covariate and a known noise."""
    points, generator = kernel_data(n)[0], np.random.default_rng(5)
    frame = pd.DataFrame(np.tile(points, (days, 1)), columns=["x", "y"])
    frame["day"], frame["height"] = np.repeat(np.arange(days), n), generator.uniform(100, 900, len(frame))
    frame["soil"], frame["error"] = (
        generator.choice(["clay", "sand"], len(frame)),
        np.tile(generator.uniform(0.1, 0.4, n), days),
    )
    root = np.linalg.cholesky(kernel(points, points, 1, 0.2) + 0.2 * np.eye(n))
    frame["value"] = 50 + 0.01 * frame["height"] + (root @ generator.standard_normal((n, days))).T.ravel()
    return frame[(generator.uniform(size=len(frame)) > 0.1) | (frame["day"] < 2)].sample(
        frac=1, random_state=1
    )


def dense_model(frame, known=0):
    points, same = frame[["x", "y"]].to_numpy(), np.equal.outer(*[frame["day"].to_numpy()] * 2)
    return lambda v: (
        0,
        same * kernel(points, points, v["sigma"], v["length"])
        + np.eye(len(frame)) * (v["noise"] ** 2 + known),
    )


def design_of(frame):
    return np.column_stack(
        [np.ones(len(frame)), frame[["x", "y"]], np.sqrt(frame["height"]), frame["soil"] == "sand"]
    )


REGRESSION = {"values": "value", "replicate": "day", "mean": "linear", "covariates": "sqrt(height), soil"}


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("days", "reml", "known"), [(1, False, False), (1, True, False), (3, False, True), (3, True, False)]
)
def test_regression_replicates_reml_and_known_noise(engine, days, reml, known):
    frame = survey(days=days)
    y, design = frame["value"].to_numpy(), design_of(frame)
    model = dense_model(frame, known * frame["error"].to_numpy() ** 2)
    extra = {"known_noise": "error", "free": "noise"} if known else {}
    result = physmle.evaluate(Kernel, frame, set=VALUES, reml=reml, engine=engine, **REGRESSION, **extra)
    score, fisher = oracle.derivatives(y, model, VALUES, result.free, design, reml)
    assert abs(result.loglik - oracle.loglik(y, *model(VALUES), design, reml)) <= result.loglik_error + 1e-7
    assert oracle.score_error(result.score, score, fisher) < (1e-4 if engine == "dense" else 0.01)
    assert oracle.information_error(result.fisher, fisher) < (1e-5 if engine == "dense" else 0.05)
    solved = np.linalg.solve(model(VALUES)[1], design)
    inverse = np.linalg.inv(design.T @ solved)
    assert list(result.coefficients) == ["constant", "x", "y", "sqrt(height)", "soil=sand"]
    found = [(each.value, each.stderr) for each in result.coefficients.values()]
    assert np.allclose(
        found, np.column_stack([inverse @ solved.T @ y, np.sqrt(np.diagonal(inverse))]), rtol=1e-6
    )
    assert result.aic == pytest.approx(2 * 8 - 2 * result.loglik)


def test_known_noise_holds_the_estimated_part_at_zero():
    result = physmle.evaluate(Kernel, survey(50), values="value", known_noise="error")
    assert result.free == ["sigma", "length"] and result.parameters["noise"].value == 0


@pytest.mark.parametrize("engine", ENGINES)
def test_leave_one_out_matches_leaving_out(engine):
    frame = survey()
    y, design, matrix = frame["value"].to_numpy(), design_of(frame), dense_model(frame)(VALUES)[1]
    result = physmle.evaluate(Kernel, frame, set=VALUES, order=0, loo=True, engine=engine, **REGRESSION)
    table = result.residuals()
    for index in (0, 150, 299):
        rest = np.arange(300) != index
        mean, sd = oracle.krige(
            y[rest],
            matrix[np.ix_(rest, rest)],
            matrix[[index]][:, rest],
            matrix[index, index],
            design[rest],
            design[[index]],
        )
        assert np.allclose(
            table.loc[index, ["residual", "sd"]].astype(float), [y[index] - mean[0], sd[0]], rtol=1e-3
        )
    draws = table["sd"].to_numpy()[:, None] * np.random.default_rng(0).standard_normal((2, 300, 2000))
    crps = np.mean(np.abs(draws[0] - table[["residual"]].to_numpy()) - np.abs(draws[0] - draws[1]) / 2)
    covered = np.mean(table["standardised"].abs() < 1.96)
    assert result.loo == pytest.approx(
        {"rmse": np.sqrt(np.mean(table["residual"] ** 2)), "crps": crps, "coverage": covered}, rel=0.01
    )


@pytest.mark.parametrize("engine", ENGINES)
def test_prediction_with_replicates_and_covariates(engine):
    frame, new = survey(days=3), survey(12, days=3).assign(x=lambda table: 1 - table["x"])
    both = pd.concat([frame, new])
    joint, n = dense_model(both)(VALUES)[1], len(frame)
    mean, sd = oracle.krige(
        frame["value"].to_numpy(),
        joint[:n, :n],
        joint[n:, :n],
        np.diagonal(joint)[n:],
        design_of(frame),
        design_of(new),
    )
    found = physmle.evaluate(Kernel, frame, set=VALUES, order=0, engine=engine, **REGRESSION).predict(
        new, with_noise=True
    )
    assert np.allclose(found["value_mean"], mean, atol=1e-6) and np.allclose(found["value_sd"], sd, rtol=1e-4)


@pytest.mark.parametrize(("transform", "back"), [("log", np.exp), ("sqrt", np.square)])
def test_transforms(transform, back):
    points, y = kernel_data(60)
    keywords = {"set": VALUES, "order": 0}
    plain, changed = (
        physmle.evaluate(Kernel, (points, y + 5), **keywords),
        physmle.evaluate(Kernel, (points, back(y + 5)), transform=transform, **keywords),
    )
    assert changed.loglik == pytest.approx(plain.loglik)
    target = np.array([[0.5, 1.2], [0.1, 0.1]])
    found = changed.predict(target, draws=3000)
    draws = found.to_frame().filter(like="draw").to_numpy()
    assert np.allclose(found[f"{transform}_value_mean"], plain.predict(target)["value_mean"])
    assert np.allclose(
        [draws.mean(axis=1), draws.std(axis=1)], [found["value_mean"], found["value_sd"]], rtol=0.1
    )
    with pytest.raises(physmle.InputError, match="row"):
        physmle.evaluate(Kernel, (points, y), transform=transform)
