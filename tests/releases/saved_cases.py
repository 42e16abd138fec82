"""Small fits and checkpoints of the kinds that came after 6c0d18a, and what to predict from each.

With a commit's own Python, `python tests/releases/saved_cases.py COMMIT` writes that commit's cases into
the folder of its name. The results of a fit are stored in these groups:

- `gaussian`: everything from a fit with a Gaussian likelihood.
- `laplace_linear_predictor`: the linear predictor and the hidden outputs of a Laplace fit.
- `laplace_response`: its expected values under a link, new measurements, probabilities and residuals.
"""

import json
import sys
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import physmle

HERE = Path(__file__).resolve().parent
WELLS = HERE / "eea58a3" / "wells.py"
SAMPLES = HERE / "eea58a3" / "samples.py"


@dataclass(frozen=True)
class Case:
    """A model and its data, the keywords that define the likelihood, and those that only a fit takes."""

    model: str | Path
    data: pd.DataFrame
    keywords: dict
    points: pd.DataFrame | None = None
    threshold: float = 0.5
    searching: dict = field(default_factory=lambda: {"mesh_error": "off"})
    further_requests: dict = field(default_factory=dict)

    def fit(self, **keywords):
        # A checkpoint belongs to data with exactly the same bits, and the last ones depend on the processor.
        return physmle.fit(self.model, self.data.round(4), **self.keywords, **self.searching, **keywords)


def sites(count, seed=0):
    return pd.DataFrame(np.random.default_rng(seed).uniform(0.05, 0.95, (count, 2)), columns=["x", "y"])


def random_field(table, seed, length=0.2):
    """Draws a Matérn field of smoothness 3/2 and unit variance at the table's x and y."""
    distance = cdist(table[["x", "y"]], table[["x", "y"]]) / length
    covariance = (1 + distance) * np.exp(-distance) + 1e-6 * np.eye(len(table))
    return np.linalg.cholesky(covariance) @ np.random.default_rng(seed).standard_normal(len(table))


def noise(table, seed, sd):
    return np.random.default_rng([seed, 1]).normal(0, sd, len(table))


def survey(count=36, seed=0):
    table = sites(count, seed)
    return table.assign(value=random_field(table, seed) + noise(table, seed, 0.3))


def cycle(table, *values):
    return np.resize(values, len(table))


TARGETS = sites(4, seed=9)


def counts():
    table = sites(36)
    table["hours"] = cycle(table, 1, 2.5, 4)
    table["count"] = np.random.default_rng(1).poisson(table["hours"] * np.exp(1 + 2 * random_field(table, 3)))
    keywords = {"values": "count", "family": "poisson", "exposure": "hours", "cell_size": 0.1}
    keywords["prior"] = {"sigma": "pc(2, 0.05)", "range": "pc(0.1, 0.05)"}
    return Case("matern", table, keywords, TARGETS.assign(hours=[1, 2, 3, 0.5]), threshold=4)


def censored():
    table = survey()
    table["lead"] = np.exp(table.pop("value"))
    table["limit"] = cycle(table, *table["lead"].quantile([0.2, 0.35]))
    keywords = {"values": "lead", "limits": "limit", "transform": "log", "cell_size": 0.1}
    return Case("matern", table, keywords, TARGETS, threshold=1)


def mode():
    table = sites(30)
    table["head"] = 1 - table["x"] + 0.08 * np.sin(np.pi * table["x"]) * random_field(table, 2, 0.3)
    table["head"] += noise(table, 2, 0.01)
    return Case("darcy", table, {"linearise": "mode", "fix": {"length": 0.3}, "cell_size": 0.2}, TARGETS)


def in_time():
    stations = sites(7)
    state = random_field(stations, 0)
    days = []
    for day in range(12):
        state = 0.8 * state + 0.6 * random_field(stations, day + 1)
        days.append(stations.assign(day=day, value=state + noise(stations, day, 0.3)))
    later = pd.concat(days[9:], ignore_index=True).iloc[::2].round(4)
    keywords = {"time": "day", "options": {"in_time": "ar1"}, "engine": "kalman", "cell_size": 0.25}
    return Case(
        "matern",
        pd.concat(days[:9], ignore_index=True),
        keywords,
        TARGETS.assign(day=[0, 4, 8, 10]),
        further_requests={"one_step_ahead": {"points": later, "one_step_ahead": True, "with_noise": True}},
    )


def with_footprints(table):
    """Makes the rows, in turn, a point, a line average, a line integral, a difference and an area."""
    kind = cycle(table, "point", "average", "integral", "difference", "area")
    has_end = np.isin(kind, ["average", "integral", "difference"])
    triangles = [
        f"POLYGON (({x:.3f} {y:.3f}, {x + 0.15:.3f} {y:.3f}, {x:.3f} {y + 0.1:.3f}, {x:.3f} {y:.3f}))"
        for x, y in zip(table["x"], table["y"], strict=True)
    ]
    return table.assign(
        x2=np.where(has_end, table["x"] + 0.1, np.nan),
        y2=np.where(has_end, table["y"] - 0.05, np.nan),
        shape=np.where(kind == "area", triangles, ""),
        measure=np.where(has_end, kind, "average"),
    )


def lines_and_areas():
    table = with_footprints(survey(40))
    is_small = table["measure"] != "average"
    table.loc[is_small, "value"] = 0.1 * table["value"] + noise(table, 3, 0.3)
    keywords = {"coords": "x,y", "values": "value", "ends": "x2,y2", "shapes": "shape", "measure": "measure"}
    return Case("matern", table, keywords | {"cell_size": 0.2}, with_footprints(sites(5, seed=9)))


def experiments():
    tests = [sites(12).assign(well_x=well_x, rate=rate) for well_x, rate in ((0.3, 1.0), (0.7, 2.0))]
    table = pd.concat(tests, ignore_index=True)
    distance = np.hypot(table["x"] - table["well_x"], table["y"] - 0.45)
    bubble = np.sin(np.pi * table["x"]) * np.sin(np.pi * table["y"])
    table["drawdown"] = 0.2 * table["rate"] * np.sqrt(bubble) * np.exp(-3 * distance) + noise(table, 4, 0.01)
    points = TARGETS.assign(well_x=[0.3, 0.7, 0.5, 0.3], rate=[1, 2, 1.5, 3])
    return Case(WELLS, table, {"cell_size": 0.2}, points, threshold=0.05)


def default():
    return Case("matern", survey(), {}, TARGETS, searching={})


def extrapolated():
    """Returns a rough field with a short length, whose estimates are not those on the fit's own mesh."""
    table = sites(100)
    table["value"] = random_field(table, 8, length=0.04) + noise(table, 8, 0.2)
    return Case("matern", table, {"fix": {"nu": 0.5, "noise": 0.2}}, TARGETS, searching={})


def far_north(table):
    """Places the rows across the date line, where north turns by 40 degrees from one side to the other."""
    return pd.DataFrame(
        {"lon": 160 + 45 * table["x"], "lat": 70 + 12 * table["y"], "height": table["x"] ** 2}
    )


def winds(count=30):
    table = sites(count)
    return far_north(table).assign(
        u=3 + 2 * table["x"] ** 2 + random_field(table, 5) + noise(table, 5, 0.3),
        v=-1 + random_field(table, 6) + noise(table, 6, 0.3),
    )


WIND = {"values": "u,v", "fix": {"rho": 0.2}, "cell_size": 250}


def wind_student():
    table = winds()
    table.loc[[3, 17], "u"] += [3, -2.5]
    keywords = WIND | {"covariates": "height", "family": "student"}
    return Case(
        "wind", table, keywords | {"fix": {"rho": 0.2, "df_u": 4, "df_v": 6}}, far_north(TARGETS), threshold=2
    )


def with_errors(table):
    return table.assign(u_error=cycle(table, 0.2, 0.3), v_error=cycle(table, 0.6, 0.4, 0.5))


def wind_known_noise():
    keywords = WIND | {"known_noise": "u_error,v_error"}
    return Case("wind", with_errors(winds()), keywords, with_errors(far_north(TARGETS)), threshold=2)


def wind_with_covariates():
    keywords = WIND | {"covariates": "height"}
    return Case("wind", winds(), keywords, far_north(TARGETS), searching={})


def wind_with_many_roles():
    table = with_errors(winds(36))
    is_line = cycle(table, True, False, False, False)
    table = table.assign(
        flight=np.repeat(["out", "back"], 18),
        hour=cycle(table, 0, 1, 2),
        lon2=np.where(is_line, table["lon"] + 2, np.nan),
        lat2=np.where(is_line, table["lat"] + 0.5, np.nan),
    )
    keywords = {"coords": "lon,lat", "covariates": "height", "known_noise": "u_error,v_error"}
    keywords |= {"replicate": "flight", "time": "hour", "ends": "lon2,lat2", "reml": True}
    return Case("wind", table, WIND | keywords)


def three_families():
    table = sites(24)
    signal = random_field(table, 7)
    generator = np.random.default_rng(7)
    table = table.assign(hours=cycle(table, 1, 3), tested=cycle(table, 5, 8, 12))
    level = signal + noise(table, 7, 0.3)
    limit = np.quantile(level, 0.25)
    table["level"] = [f"<{limit:.2f}" if value < limit else f"{value:.2f}" for value in level]
    table["count"] = generator.poisson(table["hours"] * np.exp(1 + 0.8 * signal))
    table["positives"] = generator.binomial(table["tested"], 1 / (1 + np.exp(-1.2 * signal)))
    keywords = {"family": "gaussian,poisson,binomial", "exposure": "hours", "trials": "tested"}
    keywords |= {"values": "level,count,positives", "prior": {"sigma": "lognormal(1, 0.5)"}}
    return Case(SAMPLES, table, keywords | {"fix": {"length": 0.3}, "cell_size": 0.2})


def experiments_at_the_mode():
    case = experiments()
    return Case(case.model, case.data, case.keywords | {"linearise": "mode"})


FITS = {
    "eea58a3": {
        "counts": counts,
        "censored": censored,
        "mode": mode,
        "in_time": in_time,
        "lines_and_areas": lines_and_areas,
        "experiments": experiments,
        "default": default,
        "extrapolated": extrapolated,
        "wind_student": wind_student,
        "wind_known_noise": wind_known_noise,
    },
    "fafe358": {"wind": wind_with_covariates},
}
CHECKPOINTS = {
    "eea58a3": {
        "checkpoint_wind": wind_with_many_roles,
        "checkpoint_families": three_families,
        "checkpoint_experiments": experiments_at_the_mode,
    },
}


def predictions(commit, case, fit):
    """Returns the columns of each kind of prediction and of the residuals, under "request/column"."""
    requests = {
        "signal": {"draws": 2, "seed": 5},
        "with_noise": {"with_noise": True, "draws": 1, "seed": 6},
        "all_outputs": {"outputs": "all"},
    }
    if commit != "fafe358":
        requests["signal"]["above"] = case.threshold
        requests["with_noise"]["above"] = case.threshold
    columns = {}
    for request, keywords in (requests | case.further_requests).items():
        table = fit.predict(**{"points": case.points} | keywords).to_frame()
        for column in table.filter(regex=r"_(mean|sd|draw\d+|above_.+)$"):
            columns[f"{request}/{column}"] = table[column].tolist()
    residuals = fit.residuals()
    return columns | {f"residuals/{column}": residuals[column].tolist() for column in ("residual", "sd")}


def group_of(key, fit):
    """Returns the group, of those in this file's docstring, that a column belongs to."""
    if getattr(fit, "laplace", None) is None:
        return "gaussian"
    request, column = key.split("/")
    has_link = fit.transform != "none" or not set(fit.families) <= {"gaussian", "student"}
    if has_link:
        is_linear = column.startswith("log_") and request in ("signal", "all_outputs")
    else:
        is_linear = request in ("signal", "all_outputs") and "_above_" not in column
    return "laplace_linear_predictor" if is_linear else "laplace_response"


def write_json(path, document):
    """Writes one list of numbers to a line."""

    def text(value, indent):
        if not isinstance(value, dict):
            return json.dumps(value)
        entries = [f"{indent} {json.dumps(key)}: {text(entry, indent + ' ')}" for key, entry in value.items()]
        return "{\n" + ",\n".join(entries) + f"\n{indent}}}"

    path.write_text(text(document, "") + "\n")


def record_fit(commit, name, case):
    folder = HERE / commit
    path = folder / f"{name}.json"
    fit = case.fit()
    fit.save(path)
    # The plugin file is then found beside the fit, wherever the repository is.
    path.write_text(path.read_text().replace(f"{folder}/", ""))
    expected = {"summary": str(physmle.load(path)).splitlines()}
    for key, values in predictions(commit, case, fit).items():
        expected.setdefault(group_of(key, fit), {})[key] = [float(f"{value:.10g}") for value in values]
    write_json(folder / f"{name}.expected.json", expected)


def record_checkpoint(commit, name, case):
    path = HERE / commit / f"{name}.json"
    path.unlink(missing_ok=True)
    case.fit(checkpoint=path, max_steps=2)
    whole = case.fit()
    estimates = {name: whole.parameters[name].value for name in whole.free}
    write_json(path.with_suffix(".expected.json"), {"loglik": whole.loglik, "estimates": estimates})


def record(commit):
    for name, build in FITS[commit].items():
        record_fit(commit, name, build())
    for name, build in CHECKPOINTS.get(commit, {}).items():
        record_checkpoint(commit, name, build())


if __name__ == "__main__":
    record(sys.argv[1])
