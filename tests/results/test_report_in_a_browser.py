"""The HTML report, as Chromium lays it out."""

import functools
import shutil
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pandas as pd
import pytest

import physmle
from support import Kernel, kernel_data


def survey_fit():
    points, values = kernel_data(80)
    table = pd.DataFrame(179_000 + 2000 * points, columns=["x", "y"])
    table.assign(depth=points[:, 0] ** 2, zinc=values).to_csv("<b>soil.csv", index=False)
    return physmle.fit(Kernel, "<b>soil.csv", values="zinc", covariates="depth")


@pytest.mark.slow
def test_a_fit_with_covariates_is_mapped_on_a_grid_at_their_means():
    fit = survey_fit()
    axes = fit.plot("map").axes[0]
    axes.figure.draw_without_rendering()
    assert not axes.xaxis.get_offset_text().get_text()
    (image,) = axes.collections
    corners = image.get_coordinates()
    x, y = ((corners[1:, 1:] + corners[:-1, :-1]) / 2).reshape(-1, 2).T
    expected = fit.predict(
        {"x": x, "y": y, "depth": np.full(len(x), pd.read_csv("<b>soil.csv")["depth"].mean())}
    )
    assert image.get_array().ravel().tolist() == pytest.approx(expected["zinc_mean"], abs=1e-6)


@pytest.fixture
def address(tmp_path):
    handler = functools.partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_the_report_fits_a_laptop_and_a_phone(address):
    sync_api = pytest.importorskip("playwright.sync_api")
    fit = survey_fit()
    fit.report("fit.html")
    with sync_api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        for width in (1280, 375):
            page = browser.new_page(viewport={"width": width, "height": 800})
            page.goto(f"{address}/fit.html")
            assert page.inner_text("h1") == "physmle: Kernel on <b>soil.csv"
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            assert page.evaluate("[...document.images].filter(image => image.naturalWidth).length") == 3
            cells = page.locator("tr", has_text="sigma").locator("td").all_inner_texts()
            assert cells[2] == f"{fit.parameters['sigma'].stderr:.2g}"
