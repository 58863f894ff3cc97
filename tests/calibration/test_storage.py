import json
import os
import pickle

import pytest

import roughpricer as rp
from tests.support import ROOT

VERSION_1 = ROOT / "tests" / "data" / "fit_v1.json"


def test_version_1_opens_whole(tmp_path):
    document, fit = json.loads(VERSION_1.read_text()), rp.load(VERSION_1)
    assert fit.model.hurst == document["model"]["hurst"]
    assert fit.market.forward(14 / 365) == pytest.approx(document["market"]["forwards"][0])
    assert fit.to_frame()["model_vol"].tolist() == document["quotes"]["model_vol"]
    pickle.loads(pickle.dumps(fit)).save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == document


def test_version_2_opens_whole(tmp_path):
    path = VERSION_1.with_name("fit_v2.json")
    document, fit = json.loads(path.read_text()), rp.load(path)
    assert (document["version"], fit.run.scheme) == (2, "averaged")
    assert fit.model.decay == document["model"]["decay"] > 0
    assert fit.by_expiry()["strip_vol"].tolist() == document["strip_vols"]
    fit.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == document


def test_a_version_1_fit_gets_its_strip_from_its_own_quotes():
    table = rp.load(VERSION_1).by_expiry()
    assert table["strip_vol"].to_numpy() == pytest.approx(table["swap_vol"], rel=0.1)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda d: d.update(version=99), "version 99.*upgrade"),
        (lambda d: d.update(version=2), "has no 'decay'"),
        (lambda d: d.update(format="other"), "not a saved fit"),
        (lambda d: d.pop("market"), "has no 'market'"),
        (lambda d: d["model"].update(hurst=0.9), "hurst .* got 0.9"),
        (lambda d: d["model"].update(xi=None), "xi .* got None"),
        (lambda d: d["quotes"]["strike"].pop(), "damaged"),
    ],
)
def test_damage_is_named(tmp_path, damage, message):
    document = json.loads(VERSION_1.read_text())
    damage(document)
    (tmp_path / "fit.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match=message):
        rp.load(tmp_path / "fit.json")


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("no space left")

    (tmp_path / "fit.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        rp.load(VERSION_1).save(tmp_path / "fit.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
