"""Reports as a reader gets them, in headless Chromium."""

import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import sync_playwright

import cosim
from tests.results.report.runs import NAMES, ended_early
from tests.support import missing

FLAGS = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"),
    *("--disable-component-update", "--disable-sync"),
]
DRAWN = """plots => Object.fromEntries(plots.map(plot => [plot.id,
    [...plot.querySelectorAll('.trace path.js-line, .trace .point')]
        .filter(mark => mark.getBBox().width + mark.getBBox().height > 0).length]))"""


@pytest.fixture(scope="module")
def browser():
    program = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if not program:
        missing("needs chromium or google-chrome on PATH, as from `apt-get install chromium`")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=FLAGS)


@contextmanager
def opened(browser, path):
    """The drawn page. Every plot has marks, nothing is fetched, and the console stays empty."""
    page = browser.new_page(viewport={"width": 1400, "height": 1000}, timezone_id="Asia/Tokyo")
    page.set_default_timeout(200_000)
    complaints, requests, address = [], [], path.resolve().as_uri()
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", lambda error: complaints.append(str(error)))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(address)
    page.wait_for_selector("body[data-drawn]")
    page.plots = page.eval_on_selector_all(".plot", DRAWN)
    assert all(page.plots.values()), page.plots
    yield page
    page.close()
    assert (complaints, requests) == ([], [address])


def decoded(page, plot, attribute):
    return page.evaluate(f"Array.from(document.getElementById('{plot}')._fullData.{attribute})")


def test_a_run_draws_every_figure_and_its_slider_moves_both_views(browser, ieee13):
    with opened(browser, cosim.report(ieee13)) as page:
        assert list(page.plots) == [
            *("map", "profile", "envelope", "prediction", "devices", "load_and_sun"),
            *("losses", "head_power", "gap", "solve_time"),
        ]
        assert "Limits were kept" in page.inner_text("#verdict")
        assert f"{ieee13.steps['time'][0]:%H:%M}" in page.text_content("#losses .xaxislayer-above")

        for plot, share, step in (("map", 1, -1), ("profile", 0, 0)):
            rail = page.locator(f"#{plot} .slider-rail-touch-rect")
            rail.click(
                position={"x": 2 + share * (rail.bounding_box()["width"] - 4), "y": 10}, force=True
            )
            time = ieee13.steps["time"].iloc[step]
            for each in ("map", "profile"):
                page.wait_for_selector(f"#{each} .slider-label:text-is('Time: {time:%H:%M}')")
            voltages = ieee13.read_voltages([time]).set_index("node")["realised_pu"]
            phase_c = "find(trace => trace.name == 'Phase C')"
            heights = dict(
                zip(
                    *(decoded(page, "profile", f"{phase_c}.{a}") for a in ("text", "y")),
                    strict=True,
                )
            )
            dots = "find(trace => trace.name == 'Buses')"
            colours = dict(
                zip(
                    *(decoded(page, "map", f"{dots}.{a}") for a in ("text", "marker.color")),
                    strict=True,
                )
            )
            assert [heights["611.3"], colours["611"]] == pytest.approx(
                [voltages["611.3"]] * 2, abs=2e-7
            )


def hover_text(page, plot, trace_name, index):
    return page.evaluate(
        """async ([id, name, pointNumber]) => {
            const plot = document.getElementById(id);
            const traces = plot.data.map((trace, index) => trace.name == name ? index : -1);
            const curveNumber = typeof name == "number" ? name : Math.max(...traces);
            Plotly.Fx.hover(plot, [{ curveNumber, pointNumber }]);
            await new Promise(done => setTimeout(done, 120));  // plotly throttles hovering
            return plot.querySelector(".hoverlayer").textContent;
        }""",
        [plot, trace_name, index],
    )


def test_names_stay_text(browser, ring):
    ended_early(ring, 15, "failed", error="</dd><img src=x> went wrong")
    with opened(browser, cosim.report(ring.path)) as page:
        assert page.title() == "ring"
        assert page.locator("#devices .legendtext").all_text_contents() == NAMES
        assert page.locator("details td:first-child").all_text_contents()[-3:] == NAMES
        assert hover_text(page, "devices", 0, 1).startswith(NAMES[0])
        assert hover_text(page, "map", "PV", 0) == f"PV {NAMES[2]} at bus end"
        buses = [hover_text(page, "map", "Buses", index) for index in range(4)]
        assert any(text.startswith("Bus <i>side: ") for text in buses)
        assert "</dd><img src=x> went wrong" in page.inner_text("dl")
        assert page.locator("img, b, i").count() == 0 and page.locator("script").count() == 3


def test_a_comparison_draws_sorts_and_links(browser, ring, ieee13, tmp_path):
    other = shutil.copytree(ieee13.path, tmp_path / "=1+1 & #%{x}")
    cosim.report(other)
    with opened(browser, cosim.report(ring, other, out=tmp_path / "both.html")) as page:
        assert {"totals", "envelope", "losses", "solve_time"} <= set(page.plots)
        assert page.locator("#totals .ytick").all_text_contents() == ["run", other.name]
        by_losses = sorted(
            [(ring.summary["losses_kwh"], "run"), (ieee13.summary["losses_kwh"], other.name)]
        )
        for expected in (by_losses, by_losses[::-1]):
            page.click("th button:text-is('Losses (kWh)')")
            assert page.locator("td:nth-child(2)").all_text_contents() == [n for _, n in expected]
        assert page.eval_on_selector("td a", "a => decodeURIComponent(a.href)").endswith(
            f"/{other.name}/report.html"
        )


def test_a_balanced_study_draws_its_own_plots(browser, study_original):
    with opened(browser, cosim.report(study_original.path)) as page:
        assert {"outcomes", "residuals", "suboptimality", "current_violations"} <= set(page.plots)
