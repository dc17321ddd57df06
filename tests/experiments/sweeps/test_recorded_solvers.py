"""A request that made a file, given again after the solver's defaults and options have changed."""

import dataclasses
import io
import pickle
from collections.abc import Callable
from pathlib import Path

import equinox as eqx
import pytest

import jaxcomp as jc
from jaxcomp.experiments.sweeps.recorded_solvers import FORMERLY, as_recorded
from jaxcomp.experiments.sweeps.solver_labels import record_of, requested
from tests.experiments.cheap_sweep import Descent


class Tuned(Descent):
    """It once had the defaults `pace=1.0` and `mode="plain"`, in another order, and no `robust`."""

    mode: str = eqx.field(default="fancy", static=True, kw_only=True)
    pace: float = eqx.field(default=0.5, kw_only=True)
    sizes: tuple = eqx.field(default=(1,), static=True, kw_only=True)
    loss: Callable | None = eqx.field(default=None, static=True, kw_only=True)
    robust: bool | None = eqx.field(default=None, static=True, kw_only=True, metadata={FORMERLY: False})


TEXT = f"{__name__}.Tuned"


def old_record(**changes):
    options = {"max_steps": 150, "tolerance": 1e-6, "stride": 1, "pace": 1, "mode": "plain", "sizes": "(2;3)"}
    return " ".join(["Tuned", *(f"{name}={value}" for name, value in (options | {"loss": None} | changes).items())])


def old_solver(**changes):
    return Tuned(**{"pace": 1.0, "mode": "plain", "sizes": (2, 3), "robust": False} | changes)


def resolve(solvers, records, **overrides):
    return as_recorded(requested(solvers), overrides, {label: [text] for label, text in records.items()}, "old.csv")


@pytest.mark.parametrize("as_text", [True, False])
@pytest.mark.parametrize(
    ("written", "label"),
    [
        ({}, "tuned"),
        ({"pace": 0.7}, "tuned:pace=0.7"),
        ({"pace": 0.5}, "tuned:pace=0.5"),  # now the default
        ({"pace": 1}, "tuned"),  # then the default
        ({"pace": 2, "mode": "odd"}, "tuned:pace=2:mode=odd"),
    ],
)
def test_the_same_request_finds_its_label_and_its_options(written, label, as_text):
    given = ":".join([TEXT, *(f"{name}={value}" for name, value in written.items())]) if as_text else Tuned(**written)
    records = {"tuned:pace=9": old_record(pace=9), label: old_record(max_steps=7, **written)}
    assert resolve(given, records, max_steps=7) == {label: old_solver(max_steps=7, **written)}


@pytest.mark.parametrize("given", [[TEXT, f"{TEXT}:pace=0.5"], [Tuned(), Tuned(pace=0.5)]])
def test_two_solvers_that_have_become_alike_stay_apart(given):
    found = resolve(given, {"tuned": old_record(), "tuned:pace=0.5": old_record(pace=0.5)})
    assert found == {"tuned": old_solver(), "tuned:pace=0.5": old_solver(pace=0.5)}


@pytest.mark.parametrize("given", [f"mine={TEXT}", {"mine": TEXT}, {"mine": Tuned()}])
def test_a_label_of_ones_own_keeps_its_options_and_says_so(given, caplog):
    assert resolve(given, {"mine": old_record()}) == {"mine": old_solver()}
    assert "mine ran with mode=plain pace=1 sizes=(2;3) robust=False" in caplog.text


def test_another_solver_gets_todays_label_and_defaults():
    found = resolve([Tuned(pace=3), f"{TEXT}:robust=True"], {"tuned": old_record()})
    assert found == {"tuned:pace=3": Tuned(pace=3), "tuned:robust=True": Tuned(robust=True)}


@pytest.mark.parametrize(
    ("given", "records", "overrides", "message"),
    [
        (f"{TEXT}:pace=0.5", {"tuned": old_record()}, {}, "pace=1, and now it has pace=0.5"),
        (f"{TEXT}:robust=None", {"tuned": old_record()}, {}, "robust=False, and now it has robust=None"),
        (Tuned(), {"tuned": old_record()}, {"max_steps": 9}, "max_steps=150, and now it has max_steps=9"),
        (Tuned(pace=2, mode="a"), {"tuned:pace=2:mode=a": old_record(pace=2, mode="a")}, {"max_steps": 9}, "steps=9"),
        ({"mine": Tuned(robust=True)}, {"mine": old_record()}, {}, "robust=False, and now it has robust=True"),
        ({"mine": Descent()}, {"mine": old_record()}, {}, "with Tuned, and now it has Descent"),
        ({"mine": Tuned()}, {"mine": old_record(loss="huber")}, {}, "loss=huber, and now it has loss=None"),
    ],
)
def test_what_contradicts_the_record_or_cannot_be_restored_is_refused(given, records, overrides, message):
    with pytest.raises(ValueError, match=message):
        resolve(given, records, **overrides)


def test_rows_from_before_and_after_an_option_came_agree():
    records = {"tuned": [old_record(), record_of(old_solver())]}
    assert as_recorded(requested(TEXT), {}, records, "old.csv") == {"tuned": old_solver()}


class AsStored(pickle.Unpickler):
    """Gives bare objects, which have only the fields that the release wrote."""

    def find_class(self, module, name):
        return type(name, (), {}) if module.startswith("jaxcomp") else super().find_class(module, name)


def test_an_option_added_since_a_release_says_how_the_solver_ran_without_it():
    files = Path(__file__).parents[2].glob("releases/*/solvers.pickle")
    solvers = [solver for file in files for solver in AsStored(io.BytesIO(file.read_bytes())).load()]
    assert solvers
    for released in solvers:
        name = type(released).__name__
        for field in dataclasses.fields(getattr(jc, name)):
            is_known = not field.init or field.name in vars(released) or FORMERLY in field.metadata
            assert is_known, f'Give {name}.{field.name} metadata={{"{FORMERLY}": its former value}}.'
