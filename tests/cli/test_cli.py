import json
import shutil
from pathlib import Path

import meshio
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import physmle
from support import DATA, ROOT, kernel_data

KEYS = (
    "format model engine n converged loglik loglik_error parameters coefficients free score fisher "
    "products seconds warnings"
)


@pytest.fixture
def survey():
    points, y = kernel_data(60)
    frame = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "zinc": y})
    frame.to_csv("d.csv", index=False)
    return frame


@pytest.fixture
def saved(cli, survey):
    assert cli("fit", "matern", "d.csv", "--cell-size", 0.08, "--out", "fit.json")[0] == 0
    return physmle.load("fit.json")


def test_the_result_has_the_contract_s_keys(cli, survey):
    status, out, err = cli(
        "fit", "matern", "d.csv", "--cell-size", 0.1, "--fix", "noise=0.3", "--out", "f.json", "--json"
    )
    result = json.loads(Path("f.json").read_text())
    assert (
        status == 0
        and set(KEYS.split()) <= set(result)
        and json.loads(out) | {"state": result["state"]} == result
    )
    assert "engine: dense" in err and "step" in err and result["free"] == ["sigma", "length"]
    assert (
        result["parameters"]["noise"].items()
        >= {"value": 0.3, "stderr": None, "interval": None, "fixed": True}.items()
    )
    for order, present in enumerate([(False, False), (True, False), (True, True)]):
        found = json.loads(
            cli("evaluate", "matern", "d.csv", "--cell-size", 0.1, "--order", order, "--json")[1]
        )
        assert (found["score"] is not None, found["fisher"] is not None) == present


def test_evaluate_reproduces_a_fit_on_the_default_mesh(survey):
    fit = physmle.fit("matern", survey, set={"length": 0.02})
    again = physmle.evaluate(
        "matern", survey, set={name: each.value for name, each in fit.parameters.items()}
    )
    assert again.mesh == fit.mesh and again.loglik == pytest.approx(fit.loglik, abs=1e-9)
    assert fit.mesh["margin"] >= 4 * fit.parameters["length"].value >= 32 * fit.mesh["cell_size"]


def test_an_unfinished_fit_is_still_written(cli, survey):
    status, out, _ = cli(
        "fit", "matern", "d.csv", "--cell-size", 0.1, "--set", "sigma=99", "--max-steps", 1, "--out", "f.json"
    )
    assert status == 1 and "NOT CONVERGED" in out and not physmle.load("f.json").converged


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "name a command"),
        ("fit matern", "DATA"),
        ("fit mattern d.csv", "Did you mean 'matern'"),
        ("fit matern absent.csv", "absent.csv: No such file"),
        ("fit matern d.csv --set lenght=1", "Did you mean 'length'"),
        ("fit matern d.csv --set length", "name=value"),
        ("fit matern d.csv --set length=abc", "finite number"),
        ("fit matern d.csv --fix sigma=-1", "outside its bounds"),
        ("fit matern d.csv --fix sigma=1 --free sigma", "choose one"),
        ("fit matern d.csv --bounds sigma=2:1", "no room"),
        ("fit matern d.csv --values zink", "Did you mean 'zinc'"),
        ("fit matern d.csv --tol 0", "positive"),
        ("fit matern d.csv --seed -1", "whole number"),
        ("fit matern d.csv --engine quick", "hodlr"),
        ("fit matern d.csv --cell-size 1e-7", "--cell-size"),
        ("fit matern d.csv --mesh d.csv", "not a Gmsh mesh"),
        ("fit matern d.csv --out ./d.csv", "also an input"),
        ("fit matern d.csv --out no/f.json", "does not exist"),
        ("fit matern d.csv --select x=7", "no row has"),
        ("evaluate matern d.csv --set length=0", "positive length"),
        ("fit wind d.csv", "--values"),
        ("fit wind d.csv --option stp=1", "Did you mean 'step'"),
        ("fit adr d.csv --option stabilization=much", "supg"),
        ("fit plume d.csv", "--time"),
        ("predict d.csv d.csv --out p.csv", "not a whole physmle fit"),
        ("simulate matern d.csv --out d.csv", "also an input"),
        ("simulate matern d.csv --out p.xlsx", ".csv"),
    ],
)
def test_bad_input(cli, survey, line, message):
    before = Path("d.csv").read_bytes()
    status, out, err = cli(*line.split())
    assert (status, out) == (2, "") and message in err and Path("d.csv").read_bytes() == before


def test_degenerate_data(survey):
    with pytest.raises(physmle.InputError, match="constant"):
        physmle.fit("matern", survey.assign(zinc=3.7))
    with pytest.raises(physmle.InputError, match="1 observation"):
        physmle.fit("matern", survey[:1])
    twins = survey.assign(a=survey.x**2, b=survey.x**2)
    both, one = (
        physmle.fit("matern", twins, values="zinc", covariates=names, cell_size=0.1) for names in ("a,b", "a")
    )
    assert "b is left out" in both.warnings[0] and both.loglik == pytest.approx(one.loglik)


def test_predictions_keep_the_rows_and_text_stays_text(cli, saved):
    Path("p.csv").write_text('Name;Y;X;Code\n"=SUM(A1)";0,9;0,1;007\nb;0,2;0,5;010\n@c;3;-2;011\n')
    assert cli("predict", "fit.json", "p.csv", "--out", "out.csv", "--with-noise")[0] == 0
    table, plain = (
        pd.read_csv("out.csv", dtype={"Code": str}),
        saved.predict([[0.1, 0.9], [0.5, 0.2], [-2, 3]]),
    )
    assert (
        table["Name"].tolist() == ["'=SUM(A1)", "b", "'@c"]
        and table["Code"][0] == "007"
        and table["X"][2] == -2
    )
    assert np.allclose(table["zinc_mean"], plain["zinc_mean"])
    assert np.allclose(table["zinc_sd"], np.hypot(plain["zinc_sd"], saved.parameters["noise"].value))
    far = np.hypot(saved.parameters["sigma"].value, saved.coefficients["constant"].stderr)
    assert plain["zinc_sd"][2] == pytest.approx(far, rel=0.08)


@pytest.mark.slow
def test_map_files(cli, saved):
    for name in ("m.nc", "m.vtu", "m.csv"):
        assert cli("predict", "fit.json", "--grid", "6x4", "--out", name, "--plot", "m.png")[0] == 0
    with xr.open_dataset("m.nc") as dataset:
        point = dataset.isel(x=4, y=1)
        assert dataset["zinc_mean"].dims == ("y", "x") and dataset.attrs["Conventions"].startswith("CF")
        assert float(point["zinc_mean"]) == pytest.approx(
            saved.predict([[float(point.x), float(point.y)]])["zinc_mean"][0], abs=0.01
        )
    vtu = meshio.read("m.vtu")
    assert (
        np.allclose(vtu.point_data["zinc_sd"], pd.read_csv("m.csv")["zinc_sd"])
        and len(vtu.cells_dict["quad"]) == 15
    )
    assert cli("predict", "fit.json", "--on-mesh", "--out", "n.vtu")[0] == 0
    assert len(meshio.read("n.vtu").cells_dict["triangle"]) > 200 and Path("m.png").read_bytes().startswith(
        b"\x89PNG"
    )
    assert cli("predict", "fit.json", "--grid", 5, "--out", "fit.json")[0] == 2


@pytest.mark.slow
def test_the_report_is_one_page_and_text_stays_text(cli, survey):
    name = "<script>$\\bad$</script>"
    survey.assign(**{name: survey.x**3}).rename(columns={"zinc": "<b>$\\zinc$"}).to_csv("d.csv", index=False)
    fit = physmle.fit(
        "matern", "d.csv", values="<b>$\\zinc$", covariates=[name], cell_size=0.1, profile="noise"
    )
    fit.report("r.html")
    page = Path("r.html").read_text()
    assert page.count('src="data:image/png') == page.count("src=") == 4
    assert "<script" not in page + fit._repr_html_() and "&lt;script&gt;" in page


def test_a_saved_fit_is_whole_without_its_inputs(survey):
    shutil.copy(DATA / "wind.msh", "m.msh")
    fit = physmle.fit("matern", "d.csv", mesh="m.msh", profile="noise", loo=True)
    fit.save("f.json")
    for name in ("d.csv", "m.msh"):
        Path(name).unlink()
    back = physmle.load("f.json")
    assert back.to_dict() == fit.to_dict() and str(back) == str(fit)
    assert back.predict(grid=3).to_frame().equals(fit.predict(grid=3).to_frame())
    for edit in ({"loglik": "n/a"}, {"format": "1"}):
        Path("edited.json").write_text(json.dumps(json.loads(Path("f.json").read_text()) | edit))
        with pytest.raises(physmle.InputError, match="not a whole physmle fit"):
            physmle.load("edited.json")
    Path("f.json").write_text(Path("f.json").read_text().replace('"format": 4', '"format": 99'))
    with pytest.raises(physmle.InputError, match="upgrade"):
        physmle.load("f.json")


def test_a_failed_write_leaves_the_old_file(saved, monkeypatch):
    def full_disk(path, text):
        path.write_bytes(b"half")
        raise OSError(28, "No space left on device")

    before = Path("fit.json").read_bytes()
    monkeypatch.setattr(Path, "write_text", full_disk)
    with pytest.raises(physmle.InputError, match="No space left"):
        saved.save("fit.json")
    assert Path("fit.json").read_bytes() == before and sorted(each.name for each in Path().iterdir()) == [
        "d.csv",
        "fit.json",
    ]


def test_a_fit_from_elsewhere_runs_no_code(cli, survey, monkeypatch, tmp_path):
    Path("mine.py").write_text(
        "open('ran', 'w').close()\nfrom support import Kernel\nclass Mine(Kernel): pass\n"
    )
    predict = ("predict", "f.json", "--grid", 3, "--out", "p.csv")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "author"))
    assert cli("fit", "mine.py", "d.csv", "--out", "f.json")[0] == cli(*predict)[0] == 0
    Path("ran").unlink()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "reader"))
    status, _, err = cli(*predict)
    assert status == 2 and "--model" in err and physmle.load("f.json").converged and not Path("ran").exists()
    assert cli(*predict, "--model", "mine.py")[0] == 0


def test_a_fit_of_format_1_opens_and_predicts():
    fit = physmle.load(ROOT / "tests" / "data" / "format1.json")
    again = physmle.evaluate(
        "wind",
        pd.read_csv(DATA / "wind.csv")[:40],
        mesh=DATA / "wind.msh",
        set={name: each.value for name, each in fit.parameters.items()},
    )
    assert fit.loglik == pytest.approx(again.loglik)
    assert np.allclose(fit.predict(grid=3).to_frame(), again.predict(grid=3).to_frame())
