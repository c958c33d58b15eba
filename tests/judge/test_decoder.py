"""A description of anything but what was signed is refused."""

from functools import partial

import numpy as np
import pytest
from msgspec.structs import replace

from polstore.errors import Inconclusive
from polstore.freedom import encoder
from polstore.freedom.spelling import Speller
from polstore.judge import recipes
from polstore.judge.description import recipe, steps
from polstore.judge.description.columns import SCALES, Table
from polstore.judge.description.reading import Parts, Reading
from polstore.options import Options
from polstore.proof import documents as d
from polstore.proof.reader import Proof
from polstore.recipe.operators import arguments
from polstore.store.objects import Store
from tests.models import train

refused = partial(pytest.raises, Inconclusive, match="cannot describe")


@pytest.fixture(scope="module")
def proof(tmp_path_factory):
    root, _ = train(store := tmp_path_factory.mktemp("decoder") / "store")
    return Proof(Store.open(store), root)


@pytest.fixture
def signed(proof):
    return recipes.accepted(proof, Options())


def read_recipe(proof, described, signed):
    with Reading("it", encoder.of_recipe(described, proof.store, {}, Parts()), Parts()) as reading:
        return recipe.read(reading, signed, {})[0]


def table_of(proof, change=lambda step: step):
    table = Table(proof.recipe, proof.datasets)
    for log in proof.logs():
        table.add(replace(log, steps=tuple(map(change, log.steps))))
    table.finish()
    return table


def read_steps(signed, described, logged):
    with Reading(
        "them", encoder.of_steps(signed, described, {}, None, Parts()), Parts()
    ) as reading:
        return steps.Steps(reading, signed.header, logged)


def test_another_nonce(proof, signed):
    assert read_recipe(proof, signed, signed).header.nonce == signed.header.nonce
    with refused():
        read_recipe(proof, signed._replace(header=replace(signed.header, nonce=1)), signed)


def test_constants_whose_types_are_not_paid_for(proof, signed, monkeypatch):
    spell = encoder._model
    extra = proof.checkpoint(proof.links[0]).arrays["model/1.bias"]
    monkeypatch.setattr(encoder, "_model", lambda *given: spell(*given[:2], given[2] | {extra: 9}))
    with refused():
        read_recipe(proof, signed, signed)


def test_a_large_operand_that_is_spelled_as_a_size(monkeypatch):
    nodes = (d.Node("input", (0,)), d.Node("aten.mul.Tensor", ({"ref": 0}, 123_456)))

    def read(draft):
        with Reading("it", draft.finish(), Parts()) as reading, reading.values("", ()) as values:
            return values.nodes()

    def written():
        (speller := Speller(())).nodes(nodes)
        (draft := encoder.Draft(Parts())).add("", speller)
        return draft

    assert read(written()) == nodes
    with monkeypatch.context() as patch:
        patch.setattr(arguments, "operands", lambda _: [])
        cheaper = written()
    with refused():
        read(cheaper)


def test_steps_of_another_form(proof, signed):
    assert read_steps(signed, table_of(proof), table_of(proof)).first_settings()
    with refused():
        read_steps(
            signed, table_of(proof, lambda step: replace(step, zeroed=((1, 2),))), table_of(proof)
        )


def test_steps_with_other_numbers(proof, signed):
    tables = [table_of(proof, partial(replace, scale=scale)) for scale in (2.0, 4.0)]
    with refused():
        read_steps(signed, *tables)


def test_another_number_of_steps(proof, signed, monkeypatch):
    whole = encoder.whole
    monkeypatch.setattr(encoder, "whole", lambda count: whole(count + 1))
    with refused():
        read_steps(signed, table_of(proof), table_of(proof))


def test_a_scaler_that_only_some_steps_have(proof, signed, monkeypatch):
    """Its overflows would be confirmed against other steps than those that claim them."""
    table = table_of(proof, lambda step: replace(step, scale=None if step.epoch else 1.0))
    scaler = "1", 1.0, 2.0, 0.5, encoder.whole(2000), encoder.whole(0)
    write = encoder._column
    monkeypatch.setattr(
        encoder, "_column", lambda own, *rest: scaler if own == SCALES else write(own, *rest)
    )
    every_step = table_of(proof, lambda step: replace(step, scale=1.0))
    assert read_steps(signed, every_step, every_step).first_settings()
    with refused():
        read_steps(signed, table, table)


def test_a_patch_for_another_interval_or_other_bits():
    described = {SCALES: np.ones(3)}
    logged = {SCALES: np.array([1, 1 + 2**-52, 1])}
    patch = encoder.patch(5, described, logged)
    assert steps.are_equal(steps.patched(5, described, patch, logged), logged)
    with refused():
        steps.patched(6, described, patch, logged)
    with refused():
        steps.patched(5, described, encoder.patch(5, described, described), logged)
