"""The manual's examples run, its commands parse, and every page is listed. The site's build checks the pages' links."""

import re
import shlex
import tomllib
from pathlib import Path

import pytest

import tracenorm_torch as tn
from tracenorm_torch.cli.arguments import parse

ROOT = Path(__file__).parents[1]
README, PAGES = ROOT / "README.md", sorted((ROOT / "docs").glob("*.md"))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [page for page in [README, *PAGES] if blocks(page, "python")], ids=lambda p: p.name)
def test_examples_run_without_error_or_warning(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for number, code in enumerate(blocks(page, "python"), 1):
        exec(compile(code, f"{page.name}, example {number}", "exec"), namespace)


def test_commands_take_the_flags_that_they_are_shown_with():
    shell = "".join(block for page in [README, *PAGES] for block in blocks(page, "sh")).replace("\\\n", "")
    commands = re.findall(r"(?:^tracenorm|-m tracenorm_torch) ([^>#\n]*)", shell, re.MULTILINE)
    assert commands
    for command in commands:
        parse(shlex.split(command))


def test_the_files_that_the_manual_names_exist():
    text = "\n".join(page.read_text("utf-8") for page in [README, *PAGES])
    named = set(re.findall(r"(?<![\w/])(?:scripts|configs|tests)/[\w/-]+(?:\.\w+)?", text))
    assert named and [name for name in named if not (ROOT / name).exists()] == []


def test_the_readmes_links_lead_somewhere():
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", README.read_text("utf-8")):
        target = ROOT / file if file else README
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


def test_the_readme_and_the_site_list_every_page():
    sections = tomllib.loads((ROOT / "zensical.toml").read_text("utf-8"))["project"]["nav"]
    in_site = [name for section in sections for names in section.values() for name in names]
    in_readme = re.findall(r"^\| \[.*?\]\(docs/(.*?)\)", README.read_text("utf-8"), re.MULTILINE)
    assert in_readme == in_site and sorted(in_site) == [page.name for page in PAGES]


def test_the_reference_has_every_export():
    listed = re.findall(r"^::: tracenorm_torch\.(\w+)$", (ROOT / "docs" / "reference.md").read_text("utf-8"), re.M)
    assert sorted(listed) == sorted([*tn.__all__, *tn._LOADED_ON_FIRST_USE])
