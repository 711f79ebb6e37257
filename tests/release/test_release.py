"""Programs written against a release keep working, and what it stored keeps opening."""

import json
import pkgutil
import runpy
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest

import transglmc as tg

HERE = Path(__file__).parent
RELEASE = HERE / "a449a5b"
RECORD = json.loads((RELEASE / "record.json").read_text())
record = SimpleNamespace(**runpy.run_path(str(HERE / "record.py")))


def positional(parameters):
    return [p for p in parameters if not p.startswith("*")]


@pytest.mark.parametrize(("name", "then"), RECORD["interface"].items())
def test_a_released_name_takes_its_released_arguments(name, then):
    now = record.describe(pkgutil.resolve_name(name))
    if then is not None:
        assert set(then) <= set(now)
        assert positional(now)[: len(positional(then))] == positional(then)
        assert [p for p in now if p not in then and "=" not in p and "**" not in p] == []


@pytest.mark.parametrize(("name", "then"), RECORD["notebooks"].items())
def test_a_released_notebook_takes_its_released_parameters(name, then):
    assert set(then) <= set(record.notebook_parameters(HERE.parents[1] / "notebooks" / name))


@pytest.mark.parametrize(("kind", "then"), RECORD["predictions"].items())
def test_a_released_model_opens_whole_and_predicts_the_same(kind, then, tmp_path):
    path = RELEASE / "models" / f"{kind}.json"
    tg.save(tg.load(path), tmp_path / "again.json")
    for encoder, model in tg.load(path), tg.load(tmp_path / "again.json"):
        assert model.predict_mean(encoder.transform(record.NEW_ROWS)) == pytest.approx(then, 1e-12)
        assert all(hasattr(model, name) for name in json.loads(path.read_text())["learned"])
        assert model.method in model._repr_html_()


def test_a_released_encoder_encodes_the_same(tmp_path):
    encoder = tg.TableEncoder.from_dict(json.loads((RELEASE / "models/encoder.json").read_text()))
    record.NEW_ROWS.to_csv(tmp_path / "new.csv", index=False)
    for rows in record.NEW_ROWS, tmp_path / "new.csv":
        assert encoder.transform(rows).to_dict("list") == RECORD["encoded"]


def test_released_checkpoints_are_resumed_and_not_recomputed(tmp_path):
    def results():
        return {p: p.stat().st_mtime_ns for p in folder.rglob("*.json")}

    folder = shutil.copytree(RELEASE / "checkpoints", tmp_path / "checkpoints")
    before = results()
    assert record.studies(folder) == RECORD["studies"]
    assert results() == before
