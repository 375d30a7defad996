"""The page in real headless Chromium."""

import shutil
from urllib.parse import quote

import pytest
from awkward_names import DESCRIPTION, NAME, STATION, awkward_model

import worldviews

QUIET = ["disable-gpu", "disable-quic", "no-first-run", "disable-background-networking"]
QUIET += ["disable-component-update", "disable-sync"]
LAPTOP, PHONE = {"width": 1366, "height": 768}, {"width": 375, "height": 740}


@pytest.fixture(scope="module")
def browser():
    names = ("chromium", "chromium-browser", "google-chrome", "google-chrome-stable")
    program = next(filter(None, map(shutil.which, names)), None)
    if program is None:
        pytest.skip("there is no chromium or google-chrome on PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        launched = playwright.chromium.launch(executable_path=program, args=[f"--{flag}" for flag in QUIET])
        yield launched
        launched.close()


@pytest.fixture
def report(browser, tmp_path):
    """Opens a model's report. Afterwards, there must have been no console message and no request."""
    page, noise, path = browser.new_page(viewport=LAPTOP), [], tmp_path / "report.html"
    page.on("console", lambda message: noise.append(message.text))
    page.on("pageerror", lambda error: noise.append(str(error)))
    page.on("request", lambda r: r.url == path.as_uri() or r.url.startswith("data:") or noise.append(r.url))

    def opened(model, **options):
        worldviews.write_report(model, path, **options)
        page.goto(path.as_uri())
        return page

    yield opened
    page.close()
    assert noise == []


def lines(page, kernel, part):
    return page.eval_on_selector_all(
        f"[data-kernel={kernel}] {part}", "all => all.map(li => li.title.replace(/ +/g, ' '))"
    )


def test_stepping_through_the_machine_center(report):
    page = report("machine-center")
    assert "Identical" in page.inner_text("#verdict") and page.inner_text("#time") == "0"
    page.click("#next")
    assert page.inner_text("#time") == "0.43"
    for _ in range(5):
        page.keyboard.press("Shift+ArrowRight")
    assert page.inner_text("#time") == "3.2"
    page.keyboard.press("ArrowRight")
    assert page.inner_text("#time") == "3.35"
    assert lines(page, "event", ".pending .cancelled") == ["3.4 finish center 2 cancelled"]
    assert lines(page, "activity", ".work .acted") == ["? fail center ✓ true"]
    assert "– finish center 2" in lines(page, "activity", ".pending .new")
    assert page.locator(".phases .on").all_inner_texts() == ["A", "B"]
    assert "▸ job parts 2 interrupted" in lines(page, "process", ".work li")
    assert "4.4 job parts 3 finish on center 1" in lines(page, "process", ".pending li")
    chips = page.locator("#live .chip title").all_text_contents()
    assert chips == ["server 1: serving, job 3", "server 2: down", "server 3: down"]

    page.click("#previous-instant")
    page.click("#previous")
    assert page.inner_text("#time") == "3.2" and "1 of 2 this instant" in page.inner_text("#position")
    page.fill("#slider", "16")
    page.select_option("#speed", "15")
    page.click("#play")
    page.wait_for_selector("#play:text-is('Play')")
    assert page.inner_text("#time") == "9.01"
    page.keyboard.press("Home")
    assert page.inner_text("#time") == "0"

    assert (
        page.eval_on_selector_all("#plots img", "all => all.map(img => img.naturalWidth > 0)") == [True] * 4
    )
    page.click("[aria-controls=activity-cycle]")
    assert page.is_hidden("#event-graph") and page.locator("#activity-cycle svg:visible").count() == 1


def test_one_click_to_the_first_difference_with_names_that_stay_text(report):
    page = report(awkward_model(), native=True)
    assert page.is_hidden("#explanation")
    page.click("#verdict button")
    assert page.inner_text("#time") == "3"
    assert "First difference: record 3, at time 3." in page.inner_text("#explanation")
    assert f"lost at {STATION} in event" in page.inner_text("#explanation")
    assert lines(page, "activity", ".differs")[0].startswith(f"3 finish {STATION} 1")
    assert f"lose {STATION}" in page.inner_text("[data-kernel=event] .flag")
    assert page.locator("#columns").bounding_box()["y"] < LAPTOP["height"] - 200
    assert page.locator("#live .door").count() == 1
    page.select_option("#viewed", label="activity")
    assert page.locator("#live .door").count() == 0
    page.click("#next-instant")
    page.click("#next-instant")
    assert page.is_hidden("#explanation")

    assert page.inner_text("h1") == NAME and page.title().startswith(NAME)
    assert page.inner_text(".description") == DESCRIPTION.replace("\x1b", "\ufffd")
    assert page.locator("#pwn, img[src=x]").count() == 0 and page.evaluate("window.pwn") is None
    assert page.eval_on_selector_all("#plots img", "all => all.every(img => img.naturalWidth > 0)")


def test_twenty_stations_stay_legible_on_a_laptop_and_a_phone(report):
    service = {"dist": "exponential", "mean": 0.8}
    stations = {
        f"stage {n}": {"service": service, "to": f"stage {n + 1}" if n < 20 else "exit"} for n in range(1, 21)
    }
    sources = {"parts": {"interarrival": 1, "to": "stage 1"}}
    page = report(worldviews.Model(until=30, sources=sources, stations=stations), start=28)
    for viewport in (LAPTOP, PHONE):
        page.set_viewport_size(viewport)
        page.wait_for_selector(f"#live svg[width^='{str(viewport['width'])[0]}']")
        page.click("#next")
        assert page.evaluate("document.documentElement.scrollWidth") <= viewport["width"]
        assert page.locator("#live .station .name").all_text_contents() == list(stations)
        names = page.eval_on_selector_all(
            "#live .name", "all => all.map(name => name.getBoundingClientRect().toJSON())"
        )
        assert all(
            box["height"] >= 14 and 0 < box["left"] < box["right"] < viewport["width"] for box in names
        )
        assert len({(box["left"], box["top"]) for box in names}) == 22


@pytest.fixture
def no_plots(monkeypatch):
    """They take most of the time. Each becomes an empty image."""
    empty = "data:image/svg+xml," + quote('<svg xmlns="http://www.w3.org/2000/svg"/>')
    monkeypatch.setattr("worldviews.views.report.pictures._image", lambda draw, width: empty)


# For each node: its tooltip, which has its whole text; its lines; and whether they lie within its outline.
NODE_TEXTS = """nodes => nodes.map(node => {
    const body = node.querySelector(".body").getBBox();
    const lines = [...node.querySelectorAll(":scope > text")];
    const inside = lines.map(line => line.getBBox()).every(box =>
        box.x >= 0 && box.y >= 0 && box.x + box.width <= body.width && box.y + box.height <= body.height);
    return [node.querySelector("title").textContent, lines.map(line => line.textContent).join(""), inside];
})"""


@pytest.mark.parametrize("name", ["port", "tanker-port", "urgent-care"])
def test_the_network_shows_each_label_whole(report, no_plots, name):
    page = report(worldviews.load(name).replace(until=5, warmup=0))
    for viewport in (LAPTOP, PHONE):
        page.set_viewport_size(viewport)
        page.reload()
        nodes = page.eval_on_selector_all("#overview :is(.source, .station)", NODE_TEXTS)
        assert len(nodes) > 3
        for whole, shown, inside in nodes:
            assert "".join(shown.split()) == "".join(whole.split())
            assert inside, whole
        assert "…" not in "".join(page.locator(".network .share").all_text_contents())


# The texts that are wider or taller than their boxes, and so are partly hidden.
HIDDEN_TEXTS = """all => all
    .filter(box => box.scrollWidth > box.clientWidth + 1 || box.scrollHeight > box.clientHeight + 1)
    .map(box => box.textContent)"""


def test_the_stepper_and_the_tables_show_long_names_whole(report, no_plots):
    source = "patients who were referred by their own doctor"
    station = "assessment_of_walk_in_patients_in_the_east_wing of the hospital"
    model = worldviews.Model(
        until=9,
        sources={source: {"first": 0, "interarrival": 3, "to": station}},
        stations={station: {"service": 3, "capacity": 1}},
    )
    page = report(model, native=True)
    for viewport in (LAPTOP, PHONE):
        page.set_viewport_size(viewport)
        page.reload()
        page.click("#verdict button")
        assert f"finish {station} 1 ({source} 1)" in page.inner_text("[data-kernel=activity] .records")
        texts = ".column :is(li, li span, .flag), #statistics td:first-child"
        assert page.eval_on_selector_all(texts, HIDDEN_TEXTS) == []
        assert "…" not in page.inner_text("#columns")
        # However their lines wrap, the columns' lists are equally tall, so that they stay side by side.
        for part in (".records", ".work"):
            heights = page.eval_on_selector_all(part, "all => all.map(list => list.offsetHeight)")
            assert len(set(heights)) == 1


def test_a_service_lasts_and_units_are_taken(report, no_plots):
    tooltip = report("port").locator("#overview .station > title").first.text_content()
    assert tooltip.splitlines()[1:] == [
        "lasts 2",
        "unlimited servers",
        "take 1 of jetties, 2 of tugs",
        "give 2 of tugs",
    ]
