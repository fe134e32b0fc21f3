import csv
import io
from html.parser import HTMLParser

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.iolib.summary import Summary

from bbeformula.results.latex import escape_latex
from bbeformula.results.tables import Report, Table, escape_csv


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


def test_the_detailed_summary_reports_the_posterior(rich):
    summary = rich.summary(alpha=0.1, detail=True)
    assert isinstance(summary, Summary)
    text = summary.as_text()
    for expected in ("s(x, by=g)[c], prior: penalty-induced", "re(site), 15 levels", "[0.05"):
        assert expected in text
    row = next(row for row in summary.tables[1].data if row[0] == "z")
    expected = [rich.params["z"], rich.bse["z"], *rich.conf_int(0.1).loc["z"]]
    np.testing.assert_allclose(np.array(row[1:5], float), expected, atol=rich.bse["z"] / 100)


def lines_of(summary, title):
    """Return a table's cells by the label of their row and the header of their column."""
    ((_, *headers), *rows) = next(x.data for x in summary.tables if x.data[0][0] == title)
    return {label: dict(zip(headers, cells, strict=True)) for label, *cells in rows}


def test_a_smooth_has_one_line_with_its_worst_diagnostics(data, quick_fit):
    formula = """y ~ s(x, prior="ridge") + te(u, v, k=(4, 5), prior="ridge")
        + s(z, prior="adaptive") + s(known, bs="cc", prior="adaptive")"""
    results = quick_fit(formula, data, draws=50)
    lines, draws = lines_of(results.summary(), "Smooth terms"), results.draws
    assert list(lines) == ["s(x)", "te(u, v)", "s(z)", "s(known)"]
    for label, line in lines.items():
        own = results.diagnostics.filter(like=f"{label}.", axis=0)
        assert line["edf"] == f"{draws[f'{label}.edf'].mean():.2f}"
        assert (line["R-hat"], line["ESS"]) == (
            f"{own.r_hat.max():.3f}",
            f"{int(own.ess_bulk.min())}",
        )
    assert lines["te(u, v)"]["k"] == "4 x 5"
    assert int(lines["s(x)"]["k"]) == draws["s(x).k[x]"].quantile(0.5, interpolation="lower")
    assert [lines["s(x)"][x] for x in ("P(zero)", "P(line)", "prior")] == ["", "", "ridge"]
    assert lines["s(z)"]["P(zero)"] == f"{draws['s(z).zero'].mean():.2f}"
    assert lines["s(z)"]["P(line)"] == f"{draws['s(z).linear'].mean():.2f}"
    assert lines["s(known)"]["P(zero)"] and not lines["s(known)"]["P(line)"]  # no line is cyclic


def test_groups_have_their_standard_deviation_and_edf(quick_fit):
    rng, levels, size = np.random.default_rng(0), 60, 4
    site = np.repeat(np.arange(levels), size)
    y = rng.normal(0, 0.7, levels)[site] + rng.normal(size=len(site))
    results = quick_fit("y ~ re(site)", {"y": y, "site": site}, draws=500)
    line, sd = lines_of(results.summary(), "Groups")["re(site)"], results.draws["re(site).sd"]
    assert line["levels"] == "60"
    shown = [float(line[x]) for x in ("sd", "[0.025", "0.975]")]
    assert shown == pytest.approx([sd.mean(), *sd.quantile([0.025, 0.975])], abs=0.001)
    # In a balanced design each level but one keeps this share of its freedom.
    kept = (sd**2 / (sd**2 + results.draws["sigma"] ** 2 / size)).mean()
    assert float(line["edf"]) == pytest.approx((levels - 1) * kept, rel=0.05)


@pytest.mark.parametrize("prefix", ["", "a rather long level "])
def test_twelve_curves_take_a_line_each(data, quick_fit, prefix):
    frame = data[data.site < "s12"].assign(site=lambda rows: prefix + rows.site)
    summary = quick_fit("y ~ s(x, by=site, k=5)", frame, chains=1, draws=20).summary()
    table = summary.tables[2].as_text().splitlines()
    assert len(table) == 4 + 12 + bool(prefix)  # the rules and the header; the term's own heading
    assert max(map(len, table)) == 80
    assert all(f"[{prefix}s{level:02}]" in line for level, line in enumerate(table[-13:-1]))


@pytest.mark.parametrize("form", ["as_text", "as_html", "as_latex", "as_csv"])
def test_every_format_is_brief_unless_asked_for_detail(rich, form):
    brief, full = (getattr(rich.summary(detail=x), form)() for x in (False, True))
    brief = brief.partition("not mixed")[0]  # that warning may name any parameter
    assert "Groups" in brief and "lambda" not in brief
    assert "lambda" in full and "Groups" not in full


def test_dropped_rows_are_counted(data, quick_fit):
    frame = data.assign(x=data.x.mask(data.index < 106), w=data.w.mask(data.index > 694, 0))
    text = " ".join(quick_fit("y ~ x", frame, weights="w").summary().as_text().split())
    for expected in ("Observations: 295", "missing: 3", "zero weight: 2"):
        assert expected in text


def test_what_a_prior_infers_is_shown(data, quick_fit):
    results = quick_fit("height ~ te(u, v, k=5)", data, prior="pspline-anisotropic", draws=20)
    text = results.summary(detail=True).as_text()
    assert "prior: pspline-anisotropic" in text
    assert "lambda[v]" in text


@pytest.mark.parametrize("factor", [1e-12, 1, 1e12])
def test_long_names_and_extreme_numbers_fit_in_80_columns(data, quick_fit, factor):
    long = "a_very_long_name_" * 3
    frame = data.assign(**{f"{long}y": -factor * data.y, f"{long}x": data.x, long * 2: data.g})
    results = quick_fit(f"{long}y ~ s({long}x) + {long * 2}", frame, draws=20)
    text = results.summary().as_text()
    assert max(map(len, text.splitlines())) == 80
    assert f"s({long}x)" in text


def test_names_stay_text_in_html(awkward):
    page = Page(awkward._repr_html_())
    assert page.tags <= {"table", "caption", "tr", "td", "th", "p", "span"}
    for name in ("<script>", "a_b & 50%", "$x^$"):
        assert name in page.text


def test_names_stay_text_in_latex(awkward):
    latex = awkward.summary().as_latex()
    assert r"a\_b \& 50\%" in latex
    assert r"\$x\textasciicircum{}\$" in latex
    assert not set("<>^") & set(latex)
    assert escape_latex(r"[\input{a}") == r"{}[\textbackslash{}input\{a\}"


def test_names_stay_text_in_csv(awkward):
    cells = [cell for row in csv.reader(io.StringIO(awkward.summary().as_csv())) for cell in row]
    assert "'=1+1" in cells
    assert any('@SUM(1, "2")' in cell for cell in cells)
    assert not any(cell.startswith(("=", "@", "+")) for cell in cells)
    assert (escape_csv("-1.5e-03"), escape_csv("-1+1")) == ("-1.5e-03", "'-1+1")


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.lists(st.text('ab<>&$ ,"\\', max_size=120), min_size=3, max_size=3))
def test_any_table_keeps_its_width_and_its_text(cells):
    report = Report([Table([cells], widths=(30, 25, 25), aligns="lrr")], [])
    text = report.as_text()
    assert max(map(len, text.splitlines())) <= 80
    assert "".join(text.split()).strip("=") == "".join(cells).replace(" ", "")
    assert Page(report.as_html()).text.strip() == "".join(cells).strip()
    assert next(csv.reader(io.StringIO(report.as_csv()))) == cells
