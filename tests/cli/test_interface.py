"""An option is declared once, and is the same word with the same default wherever it can be given."""

import inspect
import json
import re

import pytest

import koopjax
from koopjax._cli import flags, interface
from koopjax._options import FIELDS

COMMAND_ONLY = {flag.name for flag in (*flags.READING, *flags.OUTPUT, *flags.HOSTS)}
# In Python these are the arguments of `Fit.forecast`.
COMMAND_ONLY |= {"forecast", "future_inputs"}
PYTHON_ONLY = {"values", "checkpoint", "progress"}
FLAGS = {name: flag for name, flag in interface.COMMANDS["validate"].options.items() if name in FIELDS}
ANALYSES = [name for name, command in interface.COMMANDS.items() if command.answers_question]


def defaults(function):
    parameters = inspect.signature(function).parameters.values()
    return {item.name: item.default for item in parameters if item.kind != item.VAR_KEYWORD}


@pytest.mark.parametrize("name", ANALYSES)
def test_flags_and_keywords_are_the_same_words(name):
    keywords = defaults(getattr(koopjax, name)).keys() | (FIELDS.keys() if name == "sweep" else set())
    assert interface.COMMANDS[name].options.keys() - COMMAND_ONLY == keywords - COMMAND_ONLY - PYTHON_ONLY


def test_reading_flags_are_the_keywords_of_read():
    assert {flag.name for flag in flags.READING} == defaults(koopjax.read).keys() - {"source"}


def test_validate_takes_the_whole_table_and_experiment_a_part():
    table = {name: field.default for name, field in FIELDS.items()}
    assert defaults(koopjax.validate) == {"values": inspect.Parameter.empty, "sigma": None, **table}
    traced = {
        name: value for name, value in defaults(koopjax.experiment).items() if name not in ("values", "sigma")
    }
    assert traced.pop("samples") in (None, 20_000)
    assert traced.items() <= table.items()


@pytest.mark.parametrize("name", [name for name in FLAGS if FIELDS[name].default is not None])
def test_the_help_states_the_true_default(name):
    default = FIELDS[name].default
    text = FLAGS[name].help
    word = {True: "on", False: "off"}[default] if isinstance(default, bool) else default
    assert name == "overwrite" or re.search(rf"\b{word} \(default|\(default {word}\b", text)


@pytest.mark.parametrize("verb", ["validate", "sweep"])
def test_a_flag_and_a_studys_key_reach_the_function_alike(command, folder, monkeypatch, verb):
    values = {"number": 3, "switch": True, "text": "word", "any": "a,b"}
    given = {name: values[flag.kind] for name, flag in FLAGS.items() if name not in COMMAND_ONLY}
    received = []

    def capture(record, checkpoint, overwrite, **options):
        received.append(options)
        raise koopjax.InputError("That is all.")

    monkeypatch.setattr(koopjax, verb, capture, raising=False)
    words = (FLAGS[name].spelling + ("" if value is True else f" {value}") for name, value in given.items())
    command(f"{verb} pmu.csv {' '.join(words)}")
    keys = (f"{name} = {json.dumps(value)}" for name, value in ({"source": "pmu.csv"} | given).items())
    (folder / "study.toml").write_text("\n".join(keys))
    command(f"{verb} study.toml")
    assert received == [given, given]
