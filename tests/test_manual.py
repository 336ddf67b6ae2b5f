"""The manual's code blocks and the examples run, and its links lead somewhere."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_code_blocks_run_and_print_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), names)
    printed = capsys.readouterr().out
    # Digits may differ between library versions; the words and their order may not.
    for shown in blocks(page, "text"):
        assert re.findall("[a-z]{3,}", shown) == re.findall("[a-z]{3,}", printed)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_commands_name_real_files(page):
    text = page.read_text(encoding="utf-8")
    links = [page.parent / link for link in re.findall(r"\]\((?!http|#)([^)#]+)", text)]
    scripts = [ROOT / script for script in re.findall(r"scripts/[a-z-]+", text)]
    assert [path for path in links + scripts if not path.exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_name_real_headings(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#([^)]+)", page.read_text("utf-8")):
        text = (page.parent / file if file else page).read_text("utf-8").lower()
        headings = [re.sub(r"[^\w -]", "", one) for one in re.findall(r"^#+ (.*)", text, re.M)]
        assert anchor in [heading.replace(" ", "-") for heading in headings]


def test_the_diabetes_example_finds_the_known_predictors(capsys):
    result = runpy.run_path(str(ROOT / "examples" / "diabetes.py"))["result"]
    assert {"bmi", "bp"} <= set(result.select(fdr=0.1))
    assert "age" not in result.select(fdr=0.1)
    assert capsys.readouterr().out == f"{result}\n"


def test_the_demo_writes_its_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples" / "explanation.py"))
    assert "rises with" in (tmp_path / "diabetes.html").read_text(encoding="utf-8")


def test_the_comparison_example_estimates_the_truth(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = runpy.run_path(str(ROOT / "examples" / "compare_methods.py"))
    truth, (sobol, loco, cpi, pfi) = names["true_importance"], names["results"]
    assert sobol.importance == pytest.approx(truth, rel=0.35, abs=0.03)
    assert loco.importance == pytest.approx(truth, rel=0.35, abs=0.06)
    assert cpi.importance == pytest.approx(2 * truth, rel=0.45, abs=0.06)
    assert pfi.importance.sum() > 1.3 * cpi.importance.sum()
    assert (tmp_path / "comparison.png").stat().st_size > 5000
