"""The example scripts run, and simulate what they say."""

import argparse
import re
import shutil
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from scipy.integrate import quad

import bbeformula as bbe
from examples import gallery
from examples.benchmarks import accuracy, intervals, scaling, speed
from examples.paper import functions, multivariate, report, runner, univariate
from examples.paper.datasets import EXAMPLES


def test_the_rainfall_example_reaches_the_papers_accuracy(tmp_path):
    shutil.copy(EXAMPLES / "rainfall.py", tmp_path)
    shutil.copytree(EXAMPLES / "data", tmp_path / "data")
    run = subprocess.run([sys.executable, tmp_path / "rainfall.py"], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert "te(lon, lat)" in run.stdout
    assert float(re.search(r"CV error: ([\d.]+)", run.stdout)[1]) <= 238
    paper, adaptive = map(float, re.findall(r"^elpd +(-[\d.]+)", run.stdout, re.MULTILINE))
    assert adaptive > paper
    assert (run.stdout + run.stderr).count("The prior holds the basis") == 1
    assert (tmp_path / "output" / "rainfall.png").read_bytes().startswith(b"\x89PNG")


def test_the_gallery_draws_every_picture_of_its_page(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["gallery", "--folder", str(tmp_path)])
    monkeypatch.setattr(bbe, "fit", partial(bbe.fit, chains=1, draws=50))
    with pytest.warns(bbe.ConvergenceWarning):
        gallery.main()
    page = (EXAMPLES.parent / "docs" / "gallery.md").read_text(encoding="utf-8")
    drawn = sorted(path.stem for path in tmp_path.glob("*.png"))
    assert sorted(re.findall(r"images/gallery/(\w+)\.png", page)) == drawn
    assert sorted(re.findall(r":pyobject: (\w+)", page)) == drawn


@pytest.mark.parametrize("name", ["f1", "f2"])
def test_a_projection_leaves_a_residual_orthogonal_to_itself(name):
    function, spline = functions.FUNCTIONS[name], functions.FUNCTIONS[f"{name}*"]
    knots = np.linspace(0, 1, functions.TRUE_BASIS_SIZE[f"{name}*"] - 2)
    inner, _ = quad(lambda u: (function(u) - spline(u)) * spline(u), 0, 1, points=knots)
    assert inner == pytest.approx(0, abs=1e-8)


def test_simulated_data_have_the_stated_noise_and_correlation():
    n = 20_000
    data = functions.simulate("gu-wahba", n, 2, correlation=0.9)
    assert (data["y"] - data["f"]).std() == pytest.approx(2, abs=4 * 2 / np.sqrt(2 * n))
    assert data["x1"].corr(data["x2"]) == pytest.approx(0.9, abs=4 * (1 - 0.9**2) / np.sqrt(n))


def test_a_study_resumes_and_reports_only_data_sets_that_all_methods_fitted(tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "RESULTS", tmp_path)
    options = argparse.Namespace(report=False, jobs=1)
    jobs = [
        {"function": "f1*", "n": 200, "sigma": 0.1, "seed": seed, "method": method}
        for seed in range(3)
        for method in univariate.METHODS
    ]
    first = runner.run_study("study", univariate.fit, jobs[:3], options)
    records = runner.run_study("study", univariate.fit, jobs[:5], options)
    assert records["seconds"][:3].tolist() == first["seconds"].tolist()
    records = runner.balanced(records)
    assert univariate.table(records)["runs"].tolist() == [2]
    assert records["log_mse"].max() < np.log(0.1**2 / 4)
    univariate.plot_performance(records).savefig(tmp_path / "figure.png")


def test_every_method_of_the_multivariate_study_beats_the_mean(tmp_path, monkeypatch):
    pytest.importorskip("stochtree")
    monkeypatch.setattr(runner, "RESULTS", tmp_path)
    setting = {"function": "f3", "n": 400, "sigma": 0.1, "seed": 0}
    jobs = [setting | {"method": method} for method in multivariate.METHODS]
    options = argparse.Namespace(report=False, jobs=1)
    records = runner.run_study("study", multivariate.fit, jobs, options)
    assert records["log_mse"].max() < np.log(0.1**2)
    assert report.log_mse_table(records).shape == (1, 5)
    multivariate.plot_errors(records).savefig(tmp_path / "figure.png")


def test_the_speed_benchmark_measures_a_mixed_fit():
    measured = speed.time_ours("f2")
    assert measured["ESS"] >= 400
    assert measured["error"] < 0.1


@pytest.mark.parametrize("script", [accuracy, intervals, scaling, speed])
def test_benchmarks_refuse_an_unknown_name(script, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["script", "nonesuch"])
    with pytest.raises(SystemExit):
        script.main()
    assert "unknown: nonesuch" in capsys.readouterr().err


def test_the_intervals_benchmark_times_both_calls():
    measured = intervals.time_ours("re", new_rows=200)
    assert measured["summary_frame"] > 0 and measured["se_mean"] > 0
