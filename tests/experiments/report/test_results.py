"""Intervals, tables, plots and the command line, on made-up rows whose answer is known."""

from unittest import mock

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.special
import scipy.stats
from typer.testing import CliRunner

from jaxcomp import experiments
from jaxcomp.cli import app
from jaxcomp.cli.arguments import numbers
from jaxcomp.experiments import Results
from jaxcomp.experiments.report import statistics
from tests.full_disk import full_after

OVERSAMPLING = [1, 1.5, 2, 2.5]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    """At rank r, "good" succeeds above ρ = r - 0.8. "poor" succeeds in its first trial only."""
    axes = {"solver": ["good", "poor"], "rank": [2, 3], "oversampling": OVERSAMPLING, "trial": range(10)}
    frame = pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(index=False)
    wins = np.where(frame.solver == "good", frame.oversampling > frame["rank"] - 0.8, frame.trial == 0)
    frame = frame.assign(rows=9, cols=8, condition=1, noise=0, steps=2, status="settled", history="0.1 0.01")
    frame = frame.assign(error=np.where(wins, 1e-9, 1) * (1 + frame.trial), determined=frame.oversampling > 1)
    path = tmp_path_factory.mktemp("sweep") / "results.csv"
    frame.to_csv(path, index=False)
    return path


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def curves(ax):
    return {line.get_label(): line.get_ydata().tolist() for line in ax.get_lines()}


def test_wilson_intervals_are_scipys():
    for successes in (0, 3, 20):
        expected = scipy.stats.binomtest(successes, 20).proportion_ci(method="wilson")
        np.testing.assert_allclose(statistics.wilson(np.array(successes), np.array(20)), expected, atol=1e-12)


def test_the_crossing_and_its_interval_are_those_of_the_logistic_likelihood():
    x, successes, trials = np.array([1, 1.2, 1.4, 1.6, 2]), np.array([1, 4, 12, 15, 20]), np.full(5, 20)

    def deviance(crossing):
        def at(slope):
            return -2 * scipy.stats.binom.logpmf(successes, trials, scipy.special.expit(slope * (x - crossing))).sum()

        return scipy.optimize.minimize_scalar(at, bounds=(0, 30)).fun

    best = scipy.optimize.minimize_scalar(deviance, bounds=(1, 2))
    level = best.fun + scipy.stats.chi2(1).ppf(0.95)
    ends = [scipy.optimize.brentq(lambda crossing: deviance(crossing) - level, best.x, end) for end in (1, 2)]
    np.testing.assert_allclose(statistics.crossing(x, successes, trials), [best.x, *ends], atol=3e-3)


def test_thresholds_stay_within_what_was_swept(path):
    found = {(each.solver, each.settings["rank"]): each for each in Results.read(path).thresholds()}
    np.testing.assert_allclose(found["good", 2][2:], [1.25, 1, 1.5, 30, 40], atol=0.01)
    np.testing.assert_allclose(found["good", 3][2:], [2.25, 2, 2.5, 10, 40], atol=0.01)
    assert (found["poor", 2].value, found["poor", 2].high) == (np.inf, np.inf)
    assert (found["any method", 3].recovered, found["any method", 3].trials) == (30, 40)
    falling = Results.read(path).where(solver="good", oversampling=2).thresholds()[0]
    assert falling.value == pytest.approx(2.5, abs=0.01)
    assert Results.read(path).thresholds(success=100)[0].value == -np.inf


def test_the_table_has_a_line_for_each_solver(path):
    lines = [" ".join(line.split()) for line in str(Results.read(path).where(rank=3)).splitlines()]
    assert lines[1] == "good 10/40 2.25 2.00 to 2.50"
    assert lines[2].startswith("poor 4/40 > 2.5")


def test_the_success_plot_has_a_panel_for_each_rank(path):
    first, second = experiments.plot_success(path).axes
    assert (first.get_title(), second.get_title()) == ("rank 2", "rank 3")
    assert curves(second) == {"good": [0, 0, 0, 1], "poor": [0.1] * 4, "limit for any method": [0, 1, 1, 1]}
    band = second.collections[1].get_paths()[0].vertices[:, 1]
    interval = band.min(), band.max()
    np.testing.assert_allclose(interval, scipy.stats.binomtest(1, 10).proportion_ci(method="wilson"))


def test_curves_are_named_where_they_run_unless_a_name_finds_no_room(path):
    figure = experiments.plot_success(Results.read(path).where(rank=3))
    (ax,) = figure.axes
    assert not figure.legends
    assert [name.get_text() for name in ax.texts] == list(curves(ax))
    for name, line in zip(ax.texts, ax.get_lines(), strict=True):
        box, own = name.get_window_extent(), line.get_transform().transform_path(line.get_path())
        assert own.intersects_bbox(box.padded(10), filled=False)
        assert not own.intersects_bbox(box, filled=False)
    crowded = experiments.plot_convergence({"long " * 40: mock.Mock(history=[1, 0.1])})
    assert crowded.legends
    assert not crowded.axes[0].texts


def test_the_error_plot_shows_medians_in_the_callers_axes(path):
    _, ax = plt.subplots()
    experiments.plot_error(Results.read(path).where(rank=3), ax=ax)
    np.testing.assert_allclose(curves(ax)["good"], [5.5, 5.5, 5.5, 5.5e-9])
    with pytest.raises(ValueError, match="2 panels"):
        experiments.plot_error(path, ax=ax)


def test_the_heat_map_has_a_cell_for_each_point(path):
    good = experiments.plot_heatmap(path).axes[0]
    assert (good.get_xlabel(), good.get_ylabel()) == ("Oversampling ρ", "Rank")
    np.testing.assert_array_equal(good.collections[0].get_array(), [[0, 1, 1, 1], [0, 0, 0, 1]])


def test_convergence_curves_come_from_the_histories(path):
    (ax,) = experiments.plot_convergence(Results.read(path).where(rank=2, oversampling=1)).axes
    assert curves(ax) == {"good": [0.1, 0.01], "poor": [0.1, 0.01]}


def test_the_plot_command_writes_the_picture(path, tmp_path):
    result = CliRunner().invoke(app, ["plot", str(path), "--where", "rank=3", "--out", str(tmp_path / "new/a.pdf")])
    assert result.exit_code == 0, result.output
    assert "2.00 to 2.50" in result.output
    assert (tmp_path / "new/a.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("plot missing.csv", "missing.csv: No such file"),
        ("plot FILE --out FILE", "not the name of a picture"),
        ("plot FILE --x colour", "colour cannot be an axis"),
        ("plot FILE --where rank=7", "The rows have 2, 3"),
        ("plot FILE --where rank=2 --kind heatmap", "needs two settings"),
        ("sweep --shape 9 9 --rank 2 --oversampling 1;2", "--oversampling has '1;2'"),
        ("sweep --shape 9 9 --rank 2 --oversampling 2:1:0.5", "rising range"),
        ("sweep --shape 9,8 9,8,7 --rank 2 --oversampling 2", "Give as many"),
        ("sweep --shape 9,8 9,8 --rank 2 --oversampling 3", "9 × 9 matrix"),
        ("sweep --shape 9 9 --rank 2 --oversampling 2 --spectrum 3,2,1", "2 singular values"),
        ("sweep --shape 9 9 --rank 2 --oversampling 2 --processes 2", "together"),
    ],
)
def test_the_commands_refuse_bad_input_in_a_sentence(path, arguments, message):
    result = CliRunner().invoke(app, [str(path) if word == "FILE" else word for word in arguments.split()])
    assert result.exit_code == 2
    assert message in result.output


def test_ranges_are_exact_and_include_their_end():
    assert numbers("noise", "1:1.3:0.1, 1e-3") == [1, 1.1, 1.2, 1.3, 0.001]


def test_a_plot_that_fails_leaves_the_old_picture(path, tmp_path):
    (tmp_path / "plot.png").write_text("old")
    with full_after(1000):
        result = CliRunner().invoke(app, ["plot", str(path), "--out", str(tmp_path / "plot.png")])
    assert "too large" in result.output
    assert (result.exit_code, [file.read_text() for file in tmp_path.iterdir()]) == (2, ["old"])


def test_panels_keep_the_order_given_in_the_callers_axes(path):
    _, axes = plt.subplots(2, 2)
    experiments.plot_heatmap(Results.read(path).where(solver=["poor", "good"]), ax=axes[0])
    experiments.plot_success(Results.read(path).where(rank=[3, 2]), ax=list(axes[1]))
    assert [ax.get_title() for ax in axes.flat] == ["poor", "good", "rank 3", "rank 2"]


def test_a_phase_diagram_has_its_curves_its_impossible_cells_and_its_caption(tmp_path):
    axes = {"rank": [2, 4, 6], "fraction": [0.2, 0.4, 0.6, 0.8], "trial": range(3)}
    frame = pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(index=False)
    frame = frame.assign(solver="mine", rows=20, cols=20, condition=1, noise=0, steps=2, pattern="banded")
    frame["oversampling"] = 400 * frame.fraction / (frame["rank"] * (40 - frame["rank"]))
    frame["status"] = np.where((frame["rank"] == 6) & (frame.fraction == 0.2), "impossible", "settled")
    frame.assign(error=1.0 * (frame.fraction < 0.7)).to_csv(tmp_path / "results.csv")
    figure = experiments.plot_heatmap(tmp_path / "results.csv", "fraction", "rank")
    marks = {each.get_gid(): each.get_paths()[0].vertices.round(9) for each in figure.axes[0].collections[1:]}
    across, up = marks["entries = degrees of freedom"].T
    is_central = np.isin(up, [0.5, 1.5, 2.5])
    fraction, rank = 0.2 * (across[is_central] + 0.5), 2 * (up[is_central] + 0.5)
    assert sorted(rank) == [2, 4, 6]
    np.testing.assert_allclose(400 * fraction, rank * (40 - rank))
    assert set(marks["50% recovered"][:, 0]) == {3}
    assert marks["impossible"].min(0).tolist() == [0, 2]
    assert figure.get_suptitle() == "20 × 20, banded pattern, 3 trials"


def test_the_error_against_time_is_the_median_of_what_each_run_has_reached(path, tmp_path):
    frame = pd.read_csv(path).head(3).assign(error_history=["9 3", "8 2", "7 1"], time_history=["1 2", "1 3", "1 4"])
    frame.to_csv(tmp_path / "timed.csv")
    (line,) = experiments.plot_convergence(tmp_path / "timed.csv", "seconds", value="error").axes[0].get_lines()
    assert line.get_xydata().tolist() == [[1, 8], [2, 7], [3, 3], [4, 2]]
    with pytest.raises(ValueError, match="timed=True"):
        experiments.plot_convergence(path, "seconds")
