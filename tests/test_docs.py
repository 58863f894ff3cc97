"""Every example runs: the docs' Python and commands, the docstrings and the notebooks."""

import doctest
import importlib
import pkgutil
import re
import shlex
import shutil

import nbformat
import pytest
import typer.main
from nbclient import NotebookClient

import roughpricer as rp
from roughpricer.cli import app, run
from tests.support import ROOT, optional

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
#: At its default sizes, a book with Greeks would take a twentieth of the tests' time.
SMALL_BOOK = ["--scheme", "averaged", "--paths", "2048", "--steps", "24"]
pages = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def require_libraries(code):
    for name in re.findall(r"^import (torch|jax)\b", code, re.MULTILINE):
        optional(name)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "(?:python|sh)")], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    require_libraries("".join(blocks(page, "python")))
    for code in blocks(page, "python"):
        exec(code, names)
    for line in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
        if line.startswith("roughpricer "):
            command, *arguments = shlex.split(line, comments=True)[1:]
            sizes = SMALL_BOOK if command in ("book", "explain") else []
            assert run([command, *arguments, *sizes]) == 0, capsys.readouterr().err


@pages
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_the_references_are_complete():
    api, commands = ((ROOT / "docs" / name).read_text() for name in ("api.md", "cli.md"))
    names = [*rp.__all__, *(f"bss.{name}" for name in rp.bss.__all__)]
    assert [name for name in names if f"`{name}" not in api] == []
    for name, command in typer.main.get_command(app).commands.items():
        flags = [flag for p in command.params for flag in p.opts if flag.startswith("--")]
        assert [word for word in (name, *flags) if f"`{word}" not in commands] == []


def test_docstring_examples():
    modules = [found.name for found in pkgutil.walk_packages(rp.__path__, "roughpricer.")]
    results = [doctest.testmod(importlib.import_module(name)) for name in modules]
    assert sum(result.failed for result in results) == 0
    assert sum(result.attempted for result in results) > 25


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_notebooks_draw_their_pictures_at_small_sizes(path, monkeypatch):
    def pictures():
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    notebook = nbformat.read(path, 4)
    committed = pictures()
    for cell in notebook.cells:
        require_libraries(cell.source)
        cell.source = cell.source.replace("QUICK = False", "QUICK = True")
    monkeypatch.delenv("MPLBACKEND")
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": path.parent}}).execute()
    assert pictures() == committed > 0
