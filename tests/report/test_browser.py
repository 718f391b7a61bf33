from pathlib import Path

import pytest

from basecamp_dist.reporting.page import report
from basecamp_dist.reporting.stress.page import write_plots
from tests.report.conftest import HOSTILE_ACTIONS
from tests.report.test_stress import made_up_rows


@pytest.fixture
def visit(browser):
    """Opens a file, and checks what must hold of every page."""
    page, requests, complaints = browser.new_page(), [], []
    page.on("request", lambda request: requests.append(request.url))
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda what: complaints.append(what))

    def open_page(path, charts):
        page.goto(Path(path).as_uri())
        assert [url for url in requests if not url.startswith("data:")] == [page.url]
        assert not complaints
        assert page.evaluate("[...document.images].map(image => image.naturalWidth > 100)") == [True] * charts
        assert page.locator("script").count() == 0
        for width in (390, 1200):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
        return page

    yield open_page
    page.close()


def test_the_page_answers_four_questions_and_names_stay_text(visit, pooled_run, tmp_path):
    page = visit(report(pooled_run.run, tmp_path / "page.html"), charts=9)
    assert [text.split()[0] for text in page.locator("h2").all_inner_texts()] == ["How", "What", "Did", "Where"]
    assert float(page.locator(".tile b").first.inner_text()) == pytest.approx(pooled_run.value, rel=1e-3)
    assert page.title() == "model · basecamp"
    names = set(page.locator("bdi").all_inner_texts())
    assert names == {*HOSTILE_ACTIONS, "</td></table>&amp;\\x1b[31m", "虎\\u202e" + "w" * 57 + "…"}


def test_the_graph_is_drawn_within_its_frame_under_the_users_names(visit, pooled_run, tmp_path):
    page = visit(report(pooled_run.run, tmp_path / "page.html"), charts=9)
    frame, nodes = page.locator("#graph").bounding_box(), page.locator("#graph .node")
    assert {text[:20] for text in nodes.all_text_contents()} == {name[:20] for name in HOSTILE_ACTIONS}
    boxes = [node.bounding_box() for node in nodes.all()]
    assert len({(box["x"], box["y"]) for box in boxes}) == len(boxes) <= 12
    assert all(frame["x"] < box["x"] and box["x"] + box["width"] < frame["x"] + frame["width"] for box in boxes)


def test_a_long_horizon_stays_short(visit, layered_run, tmp_path):
    page = visit(report(layered_run.run, tmp_path / "page.html"), charts=8)
    assert "112 steps" in page.locator(".episode").first.inner_text()
    assert "Steps are grouped" in page.locator("#exploration").inner_text()
    assert page.evaluate("document.documentElement.scrollHeight") < 3000


def test_the_stress_page(visit, tmp_path):
    rows = [*made_up_rows(), {"problem": "tiger", "horizon": 3000, "error": "<b>too large</b>"}]
    write_plots(str(tmp_path / "stress.html"), rows)
    page = visit(tmp_path / "stress.html", charts=5)
    assert "H^2.00" in page.locator("table").inner_text()
    assert page.locator(".warning").all_inner_texts() == ["tiger failed at horizon 3000: <b>too large</b>"]
