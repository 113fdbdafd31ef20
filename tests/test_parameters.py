"""Every way to set an option reaches the same SCIP parameter."""

import pyscipopt
import pytest

from scip_gtri import GeneralTriangleSepa, InputError, Model, SdpRelax, add_parameters, install
from scip_gtri.cli.parameter_docs import reference
from scip_gtri.formats import settings
from scip_gtri.scip.parameters import PARAMETERS
from tests.support import ROOT


def test_the_reference_in_the_docs_is_current():
    assert reference() in (ROOT / "docs" / "parameters.md").read_text(), "run: make docs"


def test_constructor_then_set_param_then_file(tmp_path):
    model = Model()
    model.includeSepa(GeneralTriangleSepa(maxcuts=7, form="paper"))
    assert (model.getParam("separating/gtri/maxcuts"), model.getParam("separating/gtri/form")) == (7, "paper")
    model.setParam("separating/gtri/maxcuts", 8)
    assert model.getParam("separating/gtri/maxcuts") == 8
    text = "# mine\r\nseparating/gtri/maxcuts = 9 # why\r\nseparating/gtri/cycles = FALSE\r\n"
    text += 'visual/vbcfilename = "a#b"\r\n'
    (tmp_path / "my.set").write_bytes(text.encode("utf-16"))
    model.readParams(tmp_path / "my.set")
    assert [model.getParam(n) for n in ("separating/gtri/maxcuts", "separating/gtri/cycles", "visual/vbcfilename")] == [
        9,
        False,
        "a#b",
    ]


def test_scip_itself_reads_and_writes_our_parameters(tmp_path):
    stock = pyscipopt.Model()
    add_parameters(stock)
    stock.readParams(str(settings.presets()["miqcr-t"]))
    stock.writeParams(str(tmp_path / "all.set"), onlychanged=False, verbose=False)
    model = Model()
    model.readParams(tmp_path / "all.set")
    assert model.getParam("relaxing/gtri/bundleshare") == 0.04
    assert {name: model.getParam(name) for name in PARAMETERS} == {name: stock.getParam(name) for name in PARAMETERS}


@pytest.mark.parametrize("name", settings.presets())
def test_every_preset_loads_and_arguments_override_it(name):
    model = Model()
    install(model, settings=name, method="scip")
    assert model.getParam("gtri/method") == "scip"


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("separating/gtri/maxcut", 5, "did you mean separating/gtri/maxcuts"),
        ("limits/tim", 5, "did you mean limits/time"),
        ("separating/gtri/maxcuts", -1, "0 or more"),
        ("separating/gtri/maxcuts", "2.5", "whole number"),
        ("separating/gtri/cycles", "maybe", "TRUE or FALSE"),
        ("relaxing/gtri/backend", "clarable", "did you mean clarabel"),
        ("relaxing/gtri/bundleshare", "nan", "a number"),
        ("limits/gap", -1, "allowed: 0 to"),
        ("lp/initalgorithm", "z", "allowed: s, p"),
    ],
)
def test_mistakes_are_errors_with_a_hint(name, value, message, tmp_path):
    (tmp_path / "bad.set").write_text(f"{name} = {value}\n")
    for attempt in (lambda: Model().setParam(name, value), lambda: install(Model(), settings=tmp_path / "bad.set")):
        with pytest.raises(InputError, match=message):
            attempt()


def test_other_mistakes(tmp_path):
    (tmp_path / "bad.set").write_text("\nlimits/gap 0.1\n")
    with pytest.raises(InputError, match="line 2: expected key = value"):
        settings.load(tmp_path / "bad.set")
    with pytest.raises(InputError, match="did you mean miqcr-t"):
        settings.load("miqcr_t")
    with pytest.raises(InputError, match="did you mean relaxing/gtri/backend"):
        SdpRelax(backed="admm")
