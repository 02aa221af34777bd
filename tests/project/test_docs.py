"""The commands and snippets in the manual run, and print what it shows.

A `python` block that opens with `# name.py` is saved under that name. Each `sh` block is run, and
the lines of a `text` block must be in the output of the one before. The pages on deployment have
their own tests, and CI itself runs the README's two commands.
"""

import os
import re
import sys
from pathlib import Path

import pytest

from support import ROOT
from support.brokers import free_port

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(<!-- not run: [^\n]*-->\n)?```(\w+)\n(.*?)```", re.S)
PID = re.compile(r"(?<=^    \d) +\d+(?=  )", re.M)
TESTED_ELSEWHERE = {"hosts.md", "containers.md", "security.md"}
RUNNABLE = [
    page
    for page in PAGES
    if page.name not in TESTED_ELSEWHERE
    and any(kind == "sh" and not excuse for excuse, kind, _ in BLOCK.findall(page.read_text()))
]


@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.name)
async def test_a_page_does_what_it_shows(ringavg, tmp_path, page):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    env = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    text = page.read_text().replace("1883", str(free_port()))
    # The README's first command installs the package, which is already installed here.
    text = re.sub(r"^python3 -m venv .*\.venv/bin/(ringavg)", r"\1", text, flags=re.M)
    printed = None
    for excuse, language, body in BLOCK.findall(text):
        if language == "python":
            (tmp_path / re.match(r"# (\w+\.py)\n", body)[1]).write_text(body)
        elif language == "text":
            for line in body.splitlines():
                assert PID.sub(" ", line) in printed
        elif not excuse:
            done = await ringavg.start("bash", "-ec", body, cwd=tmp_path, env=env).exits()
            printed = PID.sub(" ", done.out)
    assert printed is not None


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    assert all(f"(docs/{page.name})" in PAGES[0].read_text() for page in PAGES[1:])
