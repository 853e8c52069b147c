"""The manual's commands and code run, its pages open cleanly, and its references are current."""

import re
import runpy
import shlex
from pathlib import Path

import pytest
from support.browser import console_messages

from estimation_nodes.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(bash|python)\n(.*?)^```", page.read_text(), flags=re.S | re.M)


def command_lines(text):
    lines = (shlex.split(line, comments=True) for line in text.replace("\\\n", " ").splitlines())
    return [words[1:] for words in lines if words[:1] == ["estimation-nodes"]]


def has_examples(page):
    return any(language == "python" or command_lines(text) for language, text in blocks(page))


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("docs") / "sim"
    assert main(["simulate", "--out", str(folder), "--duration", "30"]) == 0
    return folder


@pytest.mark.parametrize("page", list(filter(has_examples, PAGES)), ids=lambda page: page.stem)
def test_the_examples_run_and_their_reports_open(page, simulated, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "sim").symlink_to(simulated)
    names = {"__name__": "example"}
    for language, text in blocks(page):
        if language == "python":
            exec(compile(text, str(page), "exec"), names)
            continue
        for arguments in command_lines(text):
            if (
                arguments[0] == "simulate"
                and (tmp_path / "sim").is_symlink()
                and "sim" in arguments
            ):
                (tmp_path / "sim").unlink()  # The other pages share it.
            status, printed = run(*arguments)
            assert status == 0, (arguments, printed)
    if reports := sorted(tmp_path.rglob("*.html")):
        assert console_messages(reports) == []
        for report in reports:
            assert "default-src 'none'" in report.read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)(?:#([^)]*))?\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(), flags=re.M)
            assert anchor in {
                re.sub(r"[^\w\- ]", "", title).lower().replace(" ", "-") for title in titles
            }


def test_the_readme_lists_every_page():
    assert [
        page.name for page in PAGES[1:] if f"(docs/{page.name})" not in PAGES[0].read_text()
    ] == []


def generator():
    return runpy.run_path(str(ROOT / "docs" / "generate_reference.py"))


def test_the_settings_page_is_current():
    assert (ROOT / "docs" / "settings.md").read_text() == generator()["settings_page"](), (
        "run make docs"
    )


@pytest.mark.live
def test_the_topics_page_is_current(ros):
    assert (ROOT / "docs" / "topics.md").read_text() == generator()["topics_page"](ros), (
        "run make docs"
    )
