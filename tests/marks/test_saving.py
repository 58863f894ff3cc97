"""A good fit is never lost, whatever becomes of its marks."""

import json

import numpy as np
import pytest

import roughpricer as rp
from roughpricer._checks import InputError
from roughpricer.cli import run
from roughpricer.marks.quantiles import ScoreGrid
from tests.marks.test_surface import DATA, QUICK, assert_free_of_arbitrage, chain
from tests.support import BP, ROOT


def test_version_5_opens_whole(tmp_path):
    document, fit = json.loads((DATA / "fit_v5.json").read_text()), rp.load(DATA / "fit_v5.json")
    assert document["version"] == 5 and len(document["marks"]["scores"]) > 245
    marks = fit.marks()
    assert (marks["marked_vol"] - marks["vol"]).abs().max() < 10 * BP
    fit.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == document


@pytest.mark.parametrize("at", [0, 130, -1])
def test_edited_scores_are_refused(tmp_path, at):
    document = json.loads((DATA / "fit_v5.json").read_text())
    document["marks"]["scores"][at] *= 1.001
    (tmp_path / "fit.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match="damaged"):
        rp.load(tmp_path / "fit.json")


@pytest.mark.slow
def test_a_fit_with_tails_too_heavy_for_a_century_is_saved(tmp_path):
    model, times = rp.RoughBergomi(0.3, 3.5, -0.9, 0.04), [0.1, 0.3, 0.6, 0.9, 1.2, 1.5, 1.8, 2.0]
    engine = rp.MonteCarlo(paths=60_000, steps=100)
    rows = rp.surface(model, times, strikes=np.linspace(0.5, 1.5, 11), engine=engine).to_frame()
    fit = rp.calibrate(rp.read_quotes(rows[["maturity", "strike", "forward", "implied_vol"]]))
    fit.save(tmp_path / "fit.json")
    again = rp.load(tmp_path / "fit.json")
    assert again.model == fit.model
    assert_free_of_arbitrage(again, 4.0)


@pytest.mark.slow
def test_marks_that_end_early_say_where(tmp_path, monkeypatch):
    ordered = ScoreGrid.in_calendar_order
    monkeypatch.setattr(ScoreGrid, "in_calendar_order", lambda *given: ordered(*given)[:10])
    fit = rp.calibrate(rp.read_quotes(chain()), engine=QUICK)
    with pytest.warns(UserWarning, match=r"the marks end at 2\.59 years.*bare model"):
        fit.save(tmp_path / "fit.json")
    again = rp.load(tmp_path / "fit.json")
    assert again.marked_inside_spread > 0.98
    with pytest.raises(ValueError, match=r"past the end of the marked surface, at 2\.59"):
        rp.smile(again, 3.0)


@pytest.fixture
def no_marks(monkeypatch):
    def fail(*_):
        raise InputError("no surface holds these quotes")

    monkeypatch.setattr("roughpricer.calibration.result.build_marks", fail)


@pytest.mark.slow
@pytest.mark.parametrize("link", [None, rp.links.Mixed(0.5, 0.5)])
def test_a_fit_with_no_marks_is_saved_without_them(tmp_path, monkeypatch, no_marks, link):
    fit = rp.calibrate(rp.read_quotes(chain()), engine=QUICK, link=link, max_evaluations=3)
    with pytest.warns(UserWarning, match="saved without its marks.*no surface holds"):
        fit.save(tmp_path / "fit.json")
    again = rp.load(tmp_path / "fit.json")
    assert (again.model, again.errors, again.marked_inside_spread) == (fit.model, fit.errors, None)
    with pytest.raises(ValueError, match="no surface holds"):
        rp.smile(again, 0.5)
    monkeypatch.undo()  # all its quotes were kept, so it can be marked later
    assert len(rp.load(tmp_path / "fit.json").marks()) == len(rp.read_quotes(chain()).to_frame())


@pytest.mark.slow
def test_the_command_line_keeps_such_a_fit_too(tmp_path, capsys, no_marks):
    path, files = (
        ROOT / "examples" / "synthetic_chain.csv",
        [tmp_path / "f.json", tmp_path / "f.png"],
    )
    command = ["calibrate", path, "--max-maturity", "40d", "--out", files[0], "--plot", files[1]]
    assert run(list(map(str, command))) == 0
    assert "not marked: no surface holds" in capsys.readouterr().out
    assert rp.load(files[0]).converged and files[1].exists()
