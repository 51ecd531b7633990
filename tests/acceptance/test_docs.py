"""Every Python block of the manual runs, and the manual names the whole public interface."""

import ast
import re
from pathlib import Path

import matplotlib
import pytest
import torch

import pyro_hams

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
matplotlib.use("Agg")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.filterwarnings("error::pyro_hams.SamplingWarning")
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.set_default_dtype(torch.float32)
    namespace = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_scripts_exist(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target
    for script in re.findall(r"examples/[\w/]+\.py", page.read_text()):
        assert (ROOT / script).exists(), script


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_name_headings_that_exist(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#([^)]+)\)", page.read_text()):
        text = (page.parent / target if target else page).read_text()
        headings = re.findall(r"^#+ (.*)", text.lower(), re.MULTILINE)
        anchors = [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]
        assert anchor in anchors + re.findall(r"^::: (.*)", text, re.MULTILINE), target


def test_the_architecture_names_every_module_and_no_other():
    named = set(re.findall(r"`(?:[\w/]+/)?(\w+\.py)`", (ROOT / "docs/architecture.md").read_text()))
    modules = {file.name for file in (ROOT / "pyro_hams").rglob("*.py")} - {"__init__.py"}
    others = {file.name for folder in ("tests", "tools") for file in (ROOT / folder).rglob("*.py")}
    assert modules - named == set()
    assert named - modules - others - {"__init__.py"} == set()


def test_the_reference_is_complete():
    generated = re.findall(r"^::: pyro_hams\.(.*)", (ROOT / "docs/reference.md").read_text(), re.M)
    assert {*pyro_hams.__all__, "theory", "diagnostics"} - set(generated) == {"__version__"}
    assert "run.kernels.base.Kernel.__init__" in generated


def read_strings(node):
    parts = [each.value for each in ast.walk(node) if isinstance(each, ast.Constant)]
    return " ".join(part for part in parts if isinstance(part, str))


def read_quoted_messages():
    text = (ROOT / "docs/troubleshooting.md").read_text()
    cells = re.findall(r'^\| (".*?") \|', text, re.MULTILINE)
    return [quote for cell in cells for quote in re.findall(r'"(.*?)"', cell)]


def test_troubleshooting_quotes_only_real_messages():
    files = (ROOT / "pyro_hams").rglob("*.py")
    source = " ".join(read_strings(ast.parse(file.read_text())) for file in files)
    assert [quote for quote in read_quoted_messages() if quote not in source] == []


def test_troubleshooting_has_every_diagnosis():
    tree = ast.parse((ROOT / "pyro_hams/diagnostics/findings.py").read_text())
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    texts = [read_strings(c.args[1]) for c in calls if getattr(c.func, "id", "") == "Diagnosis"]
    quotes = read_quoted_messages()
    assert len(texts) > 15
    assert [text for text in texts if text and not any(quote in text for quote in quotes)] == []
