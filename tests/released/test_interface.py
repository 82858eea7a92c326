"""Every flag, descriptor input and Python name of a release still works. `interface.json` lists them."""

import dataclasses
import inspect
import json
import math
import pkgutil
from pathlib import Path

import pytest

import bids_fil
from bids_fil.cli.descriptor import build_descriptor
from bids_fil.cli.parser import build_parser
from bids_fil.cli.simulate import main as simulate
from bids_fil.model.settings import TrainingSettings


@pytest.fixture(params=sorted(Path(__file__).parent.glob("*/interface.json")), ids=lambda p: p.parent.name)
def released(request):
    return json.loads(request.param.read_text())


def test_flags_take_what_they_took(released):
    actions = {flag: action for action in build_parser()._actions for flag in action.option_strings}
    for flag, was in released["flags"].items():
        assert actions[flag].nargs == was["nargs"], flag
        assert set(was["choices"]) <= set(actions[flag].choices or ()), flag
    assert not any(action.required for action in actions.values())


def test_the_simulator_keeps_its_flags(released, capsys):
    assert simulate(["--help"]) == 0
    assert set(released["simulate_flags"]) <= set(capsys.readouterr().out.split())


def test_an_invocation_that_was_valid_still_is(released):
    inputs = {one["id"]: one for one in build_descriptor()["inputs"]}
    for key, was in released["descriptor_inputs"].items():
        now = inputs.pop(key)
        assert all(now.get(k) == was.get(k) for k in ("type", "optional", "list", "command-line-flag")), key
        assert set(was.get("value-choices", ())) <= set(now.get("value-choices", ())), key
        assert now.get("minimum", -math.inf) <= was.get("minimum", -math.inf), key
        assert now.get("maximum", math.inf) >= was.get("maximum", math.inf), key
    assert all(new["optional"] for new in inputs.values())


def test_functions_take_the_arguments_that_they_took(released):
    assert all(hasattr(bids_fil, name) for name in released["python_names"])
    assert issubclass(bids_fil.InputError, ValueError)
    assert set(released["training_settings"]) <= set(TrainingSettings.model_fields)
    for name, was in released["parameters"].items():
        parameters = inspect.signature(getattr(bids_fil, name)).parameters.values()
        now = [[one.name, one.kind.name, one.default is not one.empty] for one in parameters]
        assert [one for one in now if one in was] == was
        assert all(one[1:] == ["KEYWORD_ONLY", True] for one in now if one not in was)


def test_results_keep_their_classes_and_attributes(released):
    returned = {
        inspect.signature(f, eval_str=True).return_annotation for f in (bids_fil.label, bids_fil.train)
    }
    for name, attributes in released["classes"].items():
        kind = pkgutil.resolve_name(name)
        assert kind in returned
        assert set(attributes) <= {*dir(kind), *(field.name for field in dataclasses.fields(kind))}
