"""Every Python block of the manual runs, and the manual names the whole public interface."""

import re
from pathlib import Path

import matplotlib
import pytest
import torch

import pyro_hams
from pyro_hams.run.kernels.options import KernelOptions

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
        assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings], target


def test_the_architecture_names_every_module_and_no_other():
    named = set(re.findall(r"`(?:[\w/]+/)?(\w+\.py)`", (ROOT / "docs/architecture.md").read_text()))
    modules = {file.name for file in (ROOT / "pyro_hams").rglob("*.py")} - {"__init__.py"}
    others = {file.name for folder in ("tests", "tools") for file in (ROOT / folder).rglob("*.py")}
    assert modules - named == set()
    assert named - modules - others - {"__init__.py"} == set()


def test_the_reference_is_complete():
    reference = (ROOT / "docs/reference.md").read_text()
    for name in [*pyro_hams.__all__, *KernelOptions.__annotations__]:
        assert f"`{name}" in reference, name
