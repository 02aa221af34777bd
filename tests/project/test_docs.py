"""The commands and snippets in the manual run, and print what it shows.

A `python` block that opens with `# name.py` is saved under that name. Each `sh` block is run, and
each line of a `text` block must be a whole line of its output. The pages on deployment and the
tutorial's hosts have their own tests, and CI itself runs the README's two commands.
"""

import inspect
import os
import re
import signal
import sys
from pathlib import Path

import pytest

import ringavg as package
from ringavg.coordinator.progress import Progress
from ringavg.settings.connection import ConnectionSettings
from support import ROOT, until
from support.ports import free_port

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(<!-- not run: [^\n]*-->\n)?```(\w+)\n(.*?)```", re.S)
PID = re.compile(r'(?<=^    \d) +\d+(?=  )|(?<="pid": )\d+', re.M)
TESTED_ELSEWHERE = {"hosts.md", "containers.md", "security.md", "tutorial.md"}
ENV = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
RUNNABLE = [
    page
    for page in PAGES
    if page.name not in TESTED_ELSEWHERE
    and any(kind == "sh" and not excuse for excuse, kind, _ in BLOCK.findall(page.read_text()))
]


def lacking_lines(shown, printed):
    shown, printed = (set(PID.sub(" ", text).splitlines()) for text in (shown, printed))
    return shown - printed


def test_lines_are_compared_whole():
    assert lacking_lines("rounds   3\nspread   0", "rounds   30\nspread   0\n") == {"rounds   3"}


def public_words(thing):
    """The names of its parameters, or of a class's members and their parameters."""
    if not inspect.isclass(thing):
        return set(inspect.signature(thing).parameters) - {"self"}
    members = {
        name
        for name in {*dir(thing), *getattr(thing, "__dataclass_fields__", ())}
        if name[0] != "_"
    }
    methods = (getattr(thing, name, None) for name in {*members, "__init__"})
    words = members.union(*(public_words(method) for method in methods if callable(method)))
    return {word for word in words if word[0] != "_"}


def test_the_reference_has_every_public_name_parameter_and_member():
    """What belongs together must stand in one section, whatever its heading."""
    sections = [
        set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]*)`", text))))
        for text in re.split(r"^## ", (ROOT / "docs" / "reference.md").read_text(), flags=re.M)
    ]
    errors = {name for name in package.__all__ if name.endswith("Error")}
    wanted = {name: public_words(getattr(package, name)) for name in set(package.__all__) - errors}
    assert {"listen", "bound"} <= wanted["BlockingAgent"]
    wanted["BlockingAgent"] -= wanted["Agent"]
    wanted["Simulation"] -= wanted["Result"]
    wanted["Coordinator"] |= public_words(Progress)
    connection = set(ConnectionSettings.model_fields)
    wanted = {name: {name, *words} - connection for name, words in wanted.items()}
    wanted["errors"] = {*errors, *vars(package.RingError("")), "result"}
    wanted["connection keywords"] = connection
    lacking = {name: min((words - s for s in sections), key=len) for name, words in wanted.items()}
    assert {name: words for name, words in lacking.items() if words} == {}


@pytest.mark.slow
@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.name)
async def test_a_page_does_what_it_shows(ringavg, tmp_path, page):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    text = page.read_text().replace("1883", str(free_port()))
    # The README's first command installs the package, which is already installed here.
    text = re.sub(r"^python3 -m venv .*\.venv/bin/(ringavg)", r"\1", text, flags=re.M)
    printed = None
    for excuse, language, body in BLOCK.findall(text):
        if language == "python":
            (tmp_path / re.match(r"# (\w+\.py)\n", body)[1]).write_text(body)
        elif language == "text":
            assert not lacking_lines(body, printed), printed
        elif not excuse:
            done = await ringavg.start("bash", "-ec", body, cwd=tmp_path, env=ENV).exits()
            printed = done.out
    assert printed is not None


@pytest.mark.slow
async def test_the_tutorials_loop_goes_on_after_ctrl_c(ringavg, tmp_path):
    found = BLOCK.findall((ROOT / "docs" / "tutorial.md").read_text())
    source, launch, shown = [body for excuse, _, body in found if not excuse][:3]
    (tmp_path / "price.py").write_text(source)

    def prices(process):
        lines = re.findall(r"^\[1\] step (\d+): price (\S+) ", process.out, re.M)
        return {int(step): float(price) for step, price in lines}

    async def run_until(is_far_enough):
        process = ringavg.start("bash", "-c", f"exec {launch}", cwd=tmp_path, env=ENV)
        await until(lambda: is_far_enough(process) or not process.is_running, "the loop's steps")
        process.signal(signal.SIGINT)
        return prices(await process.exits(130))

    before = await run_until(lambda process: not lacking_lines(shown, process.out))
    after = await run_until(lambda process: len(prices(process)) >= 2)
    assert min(after) >= max(before) >= 3
    # Each step closes four fifths of the gap to the price of 6.
    assert after == {step: round(6 - 6 * 0.2**step, 2) for step in after}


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
