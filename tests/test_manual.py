"""The examples, and the problem files and Python in the manual, run."""

import re
import shutil
from pathlib import Path

import pytest
from support import ROOT, finish, script, solve, start

import mfpetsc

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language):
    found = [
        (page, block)
        for page in PAGES
        if page.stem != "architecture"  # Its code runs in test_terms.py and test_solvers.py.
        for block in re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)
    ]
    return [pytest.param(block, id=f"{page.stem}-{number}") for number, (page, block) in enumerate(found)]


@pytest.mark.parametrize("text", blocks("toml"))
def test_problem_file_of_the_manual_converges(text):
    shutil.copytree(ROOT / "examples/office", ".", dirs_exist_ok=True)
    Path("model.toml").write_text(text)
    solution = solve(mfpetsc.load("model.toml"))
    assert (solution.status, solution.summary["warnings"]) == ("converged", [])
    assert solution.cost < solution.cost_uncontrolled


@pytest.mark.parametrize("text", blocks("python"))
def test_python_of_the_manual_prints_a_cost(text):
    assert re.search(r"0\.\d\d", script(text))


@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
def test_example_prints_what_its_docstring_promises(example):
    promised = re.search(r"Prints: +(.*)", example.read_text())[1]
    assert promised in finish(start(example))


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
