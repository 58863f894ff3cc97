"""Every example runs and prints what is shown: in the docs, the docstrings and the notebooks."""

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
from tests.printed import first_difference
from tests.support import ROOT, optional

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
#: A fenced block, with any tolerance that is stated above it.
BLOCK = re.compile(r"^(?:<!-- within (\S+) -->\n)?```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
pages = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def examples(page):
    """List each example's language and code, and the output and tolerance that follow it."""
    found = []
    blocks = list(BLOCK.finditer(page))
    for block, after in zip(blocks, [*blocks[1:], None], strict=False):
        if block[2] in ("python", "sh"):
            has_output = (
                after and after[2] == "text" and not page[block.end() : after.start()].strip()
            )
            shown, within = (after[3], float(after[1] or 0)) if has_output else (None, 0)
            found.append((block[2], block[3], shown, within))
    return found


def require_libraries(code):
    for name in re.findall(r"^import (torch|jax)\b", code, re.MULTILINE):
        optional(name)


def printed_by(language, code, names, capsys):
    """Run an example, and return what it prints. Of several commands, the last one counts."""
    if language == "python":
        exec(code, names)
        return capsys.readouterr().out
    printed = ""
    for line in code.replace("\\\n", "").splitlines():
        if command := re.search(r"(?:^|&& )roughpricer (.*)", line):
            status = run(shlex.split(command[1], comments=True))
            printed, errors = capsys.readouterr()
            assert status == 0, errors
    return printed


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page.read_text())], ids=lambda page: page.name
)
def test_examples_print_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    require_libraries(page.read_text())
    for language, code, shown, within in examples(page.read_text()):
        printed = printed_by(language, code, names, capsys)
        if shown is not None:
            assert first_difference(shown, printed, within) is None, printed
        elif language == "python":
            assert not printed, "the page should show what this prints"


TABLE = """\
id    value  error  status
A  1,204.50   3.10  ok
B    -20.25      0  ok

rmse 0.151% on 248 quotes, on numba in 0.52 s
Price(value=5.91216, error=0.0089)
"""


@pytest.mark.parametrize(
    ("old", "new", "agrees"),
    [
        ("1,204.50", "1,216.00", True),
        ("1,204.50", "1,218.00", False),
        ("-20.25", "-20.26", True),
        ("-20.25", "-20.30", False),
        ("-20.25", "20.25", False),
        ("0.151%", "0.160%", False),
        ("248", "249", False),
        ("numba in 0.52", "numpy in 3.1", True),
        ("5.91216", "5.94", True),
        ("5.91216", "5.95", False),
        ("0  ok", "0  imprecise", False),
        ("B    -20.25      0  ok\n", "", False),
        ("0.0089)\n", "0.0089)\nmore\n", False),
    ],
)
def test_a_page_may_differ_from_the_output_by_its_stated_errors_alone(old, new, agrees):
    assert (first_difference(TABLE, TABLE.replace(old, new)) is None) == agrees


def test_a_page_may_leave_lines_out():
    assert (
        first_difference("id  pnl\n...\n" + TABLE, "id pnl\n" + TABLE.replace("4.5", "9.5")) is None
    )
    assert first_difference("a\n...\nd\n...\n", "a\nb\nc\nd\ne\n") is None
    assert first_difference("a\n...\nf\n", "a\nb\nc\n") == "f"


@pages
def test_links_lead_somewhere(page):
    for file, section in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / (file or page.name)
        assert target.exists(), file
        if section:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]
            assert section in anchors, f"{file}#{section}"


@pages
def test_each_row_of_a_table_has_the_columns_of_its_heading(page):
    for table in re.findall(r"(?:^\|.*\n)+", page.read_text(), re.MULTILINE):
        widths = {len(re.findall(r"(?<!\\)\|", row)) for row in table.splitlines()}
        assert len(widths) == 1, table


def test_the_references_are_complete():
    api, commands = ((ROOT / "docs" / name).read_text() for name in ("api.md", "cli.md"))
    names = [*rp.__all__, *(f"bss.{name}" for name in rp.bss.__all__)]
    assert [name for name in names if f"`{name}" not in api] == []
    for name, command in typer.main.get_command(app).commands.items():
        flags = [flag for p in command.params for flag in p.opts if flag.startswith("--")]
        assert [word for word in (name, *flags) if f"`{word}" not in commands] == []


@pytest.mark.slow
def test_docstring_examples():
    modules = [found.name for found in pkgutil.walk_packages(rp.__path__, "roughpricer.")]
    results = [doctest.testmod(importlib.import_module(name)) for name in modules]
    assert sum(result.failed for result in results) == 0
    assert sum(result.attempted for result in results) > 25


@pytest.mark.slow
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
