"""LaTeX output for any names: its spelling and, where pdflatex is installed, that it compiles."""

import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import bbeformula as bbe
from bbeformula.results.latex import escape_latex
from bbeformula.results.tables import Report, Table

LEVELS = [
    "≥65",
    "μg/m³",
    "Zoë Þórs",
    "Wałęsa",
    "Việt",
    "東京",
    "😀",
    "Москва",
    "CO₂ -- «a»",
    "a\n\nb",
]
LONG = "a_very_long_name_of_a_column_as_a_survey_or_a_data_logger_would_export_it"

needs_pdflatex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")


def compile_page(latex, directory):
    """Return pdflatex's complaints about the layout; an error fails the test."""
    document = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{latex}"
    (directory / "page.tex").write_text(document + "\n\\end{document}\n", encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "page.tex"]
    run = subprocess.run(command, cwd=directory, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0, run.stdout[-1_000:]
    return re.findall(r"Overfull.*", run.stdout)


@pytest.fixture(scope="module")
def summary():
    rng = np.random.default_rng(0)
    names = ["Δ" + "W" * 60, LONG, "x", "z"]
    data = pd.DataFrame(rng.normal(size=(600, 4)), columns=names)
    data = data.assign(g=np.resize(LEVELS, 600), site=np.arange(600) // 10, x=data.x * 1e-9)
    formula = f"`{names[0]}` ~ s({LONG}, k=5) + x + z:g + C(site) + I({LONG} ** 2):g"
    with pytest.warns(bbe.ConvergenceWarning):
        return bbe.fit(formula, data, chains=2, draws=20, seed=0).summary()


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("≥65 μg", r"\ensuremath{\geq}65 \ensuremath{\mu}g"),
        ("é e\u0301 ệ", r"\'{e} \'{e} \d{\^{e}}"),
        ("m² CO₂", r"m\textsuperscript{2} CO\textsubscript{2}"),
        ("a--b\n\n\x00", "a-{}-b  {[U+0000]}"),
    ],
)
def test_characters_are_spelt_as_commands(text, latex):
    assert escape_latex(text) == latex


def test_a_script_without_a_font_is_kept_beside_its_stand_in(summary):
    latex = summary.as_latex()
    assert "東" in latex.replace(r"\detokenize{東}", "") and "[U+6771]" in latex


def test_a_long_table_repeats_its_header_and_loses_no_row(summary):
    latex = summary.as_latex().replace(r"\allowbreak{}", "")
    assert latex.count("Linear terms") > 1
    assert all(latex.count(f"C(site)[T.{site}] &") == 1 for site in range(1, 60))


@needs_pdflatex
def test_a_summary_compiles_and_keeps_within_the_page(summary, tmp_path):
    assert compile_page(summary.as_latex(), tmp_path) == []


@needs_pdflatex
def test_every_character_compiles(tmp_path):
    codes = [*range(0x2800), *range(0x3000, 0x3040), *range(0xFB00, 0xFB10), 0xFEFF, 0x1F600]
    text = "".join(map(chr, codes))
    rows = [[text[start : start + 40], "1"] for start in range(0, len(text), 40)]
    latex = Report([Table(rows, widths=(70, 10), aligns="lr")], ["東" * 200]).as_latex()
    assert compile_page(latex, tmp_path) == []
