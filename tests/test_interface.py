"""What an earlier release offered is still there. Never shorten the stored lists."""

import argparse
import inspect
import json
from dataclasses import fields
from operator import attrgetter
from pathlib import Path

import slr_astropy
import slr_astropy.plotting
import slr_astropy.simulate
from slr_astropy.cli.parser import build_parser
from slr_astropy.support.options import Options

OPTIONS = {option.name for option in fields(Options)}
RELEASED = json.loads((Path(__file__).with_name("stored") / "interface-0.2.json").read_bytes())


def is_offered(name, arguments):
    owner, _, last = name.rpartition(".")
    parent = attrgetter(owner)(slr_astropy) if owner else slr_astropy
    if not arguments:
        return hasattr(parent, last) or last in getattr(parent, "__dataclass_fields__", ())
    offered = set(inspect.signature(getattr(parent, last)).parameters)
    return set(arguments.split()) <= offered | (OPTIONS if "options" in offered else set())


def test_names_and_arguments():
    assert [
        name for name, arguments in RELEASED["names"].items() if not is_offered(name, arguments)
    ] == []


def test_options():
    assert set(RELEASED["options"].split()) <= OPTIONS


def test_flags():
    (commands,) = (
        action.choices
        for action in build_parser()._actions
        if isinstance(action, argparse._SubParsersAction)
    )
    for command, flags in RELEASED["flags"].items():
        assert set(flags.split()) <= set(commands[command]._option_string_actions), command
