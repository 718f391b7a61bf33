import os
import shutil

import pytest

import basecamp_dist as bc
from basecamp_dist.problems.models.builtin import tiger

HOSTILE_ACTIONS = ["<script>document.title='owned'</script>", "$\\frac{$ {{ 7*7 }}", '"><img src=x onerror=alert(1)>']
HOSTILE_OBSERVATIONS = ["</td></table>&amp;\x1b[31m", "虎\u202e" + "w" * 500]
QUIET_CHROMIUM = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="package")
def pooled_run(tmp_path_factory):
    """Tiger, under names that would be markup, mathematics or terminal codes if anything obeyed them."""
    model = tiger()
    model.action_names, model.observation_names = tuple(HOSTILE_ACTIONS), tuple(HOSTILE_OBSERVATIONS)
    out = tmp_path_factory.mktemp("pooled") / "run"
    return bc.learn(model, horizon=20, refit=False, iterations=6, max_steps=4e6, workers=0, out=out)


@pytest.fixture(scope="package")
def layered_run(tmp_path_factory):
    out = tmp_path_factory.mktemp("layered") / "run"
    return bc.learn("lock:accuracy=1", horizon=130, episodes=300, iterations=2, max_steps=2e7, workers=0, out=out)


@pytest.fixture
def copy(pooled_run, tmp_path):
    return shutil.copytree(pooled_run.run, tmp_path / "copy")


@pytest.fixture(scope="module")
def browser():
    found = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if not found:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("there is no Chromium on PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=found, args=QUIET_CHROMIUM)
