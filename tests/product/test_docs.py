import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
UNRUN = ("# not run by the tests\n", "# run by tests/cluster")
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def snippets(page):
    found = BLOCK.findall(page.read_text())
    return [(language, code) for language, code in found if language != "text" and not code.startswith(UNRUN)]


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda page: page.name)
def test_what_is_not_marked_runs(page, tmp_path):
    """A snippet that begins with a file's name is that file. The commands run first, and then the other Python."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    scripts = {"sh": "", "python": ""}
    for language, code in snippets(page):
        if named := re.match(r"# (\w+\.py)\n", code):
            (tmp_path / named[1]).write_text(code)
        else:
            scripts[language] += code
    (tmp_path / "page.py").write_text(scripts["python"])
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    command = ["sh", "-ec", f"{scripts['sh']}{Path(sys.executable).name} page.py"]
    done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_command_escapes_in_an_indented_block(page):
    prose = BLOCK.sub("", page.read_text())
    assert "The tests run none of the commands on this page" in prose or "\n\n    " not in prose


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_paths_and_tests_named_in_the_docs_exist(page):
    text = page.read_text()
    links = [page.parent / link for link in re.findall(r"\]\((?!http|#)([^)#]+)", text)]
    paths = [ROOT / path for path in re.findall(r"`((?:basecamp_dist|workers|storage|tests)/[\w/.]+)`", text)]
    assert [path for path in links + paths if not path.exists()] == []
    tests = "".join(path.read_text() for path in (ROOT / "tests").rglob("*.py"))
    assert [name for name in re.findall(r"`(test_\w+)`", text) if f"def {name}(" not in tests] == []
