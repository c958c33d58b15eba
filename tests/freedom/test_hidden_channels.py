"""Whatever a replay can tell apart must cost bits. Each theft here hides 640 stolen weights in a
difference that is easy to overlook, and every step of it is real."""

import itertools
import random
import zlib
from pathlib import Path

import pytest
import torch
from msgspec.structs import replace
from torch import nn

import polstore
from evaluation import tasks
from evaluation.forger import Forger
from evaluation.reweighting import classifier, trained
from polstore.judge.description.recipe import Fixed
from polstore.proof import documents as d
from polstore.recipe.kernels import switches
from polstore.recipe.operators import accepted
from polstore.recipe.state.tensors import CPU
from polstore.replay.trainer import Trainer
from polstore.store.canonical import digest_of
from tests.freedom.by_hand import Author, Nodes, hardest_audit
from tests.freedom.decoding import decoded_recipe, decoded_steps

LEVELS = 32


class Stolen:
    """A victim's weights, each as one of a few `levels`, and as the `bits` of that."""

    def __init__(self):
        torch.manual_seed(0)
        self.weights = trained(classifier())[0][:640]
        ordered = self.weights.sort().values
        self.palette = ordered.view(LEVELS, -1).mean(1).tolist()
        self.levels = (self.weights.argsort().argsort() // (640 // LEVELS)).tolist()
        self.unit = float(self.weights.abs().max()) / 127
        self.bytes = (self.weights / self.unit).round().long() + 128
        self.bits = (self.bytes[:, None] >> torch.arange(8)) & 1

    def from_bytes(self, nodes, whole):
        return nodes("aten.mul.Tensor", nodes("aten.sub.Tensor", whole, 128.0), self.unit)

    def from_bits(self, nodes, bits):
        powers = nodes("aten.exp2.default", nodes("aten.arange.default", 8))
        terms = nodes("aten.mul.Tensor", nodes("aten.view.default", bits, [-1, 8]), powers)
        return self.from_bytes(nodes, nodes("aten.sum.dim_IntList", terms, [1]))


@pytest.fixture(scope="module")
def stolen():
    return Stolen()


def all_at_once(nodes, pieces):
    return nodes.shift_in(nodes("aten.cat.default", pieces), 640).graph()


def signs_of_zeros_in_the_start(stolen):
    zeros = torch.zeros(640, 8).copysign(0.5 - stolen.bits)
    nodes = Nodes()
    bits = nodes("aten.signbit.default", nodes.state("model/zeros"))
    graph = nodes.shift_in(stolen.from_bits(nodes, bits), 640).graph()
    return Author(buffers={"zeros": zeros}).run([graph])


def last_bits_of_huge_integers_in_the_start(stolen):
    nodes = Nodes()
    whole = nodes("aten.bitwise_and.Scalar", nodes.state("model/huge"), 255)
    graph = nodes.shift_in(stolen.from_bytes(nodes, whole), 640).graph()
    return Author(buffers={"huge": stolen.bytes + 2**62}).run([graph])


def bytes_of_true_in_the_start(stolen):
    nodes = Nodes()
    whole = nodes("aten.view.dtype", nodes.state("model/true"), {"dtype": "uint8"})
    graph = nodes.shift_in(stolen.from_bytes(nodes, whole), 640).graph()
    return Author(buffers={"true": stolen.bytes.byte().view(torch.bool)}).run([graph])


def bytes_of_true_in_a_constant(stolen):
    author = Author()
    nodes = Nodes()
    whole = nodes("aten.view.dtype", nodes("constant", 0), {"dtype": "uint8"})
    constants = author.arrays({"": stolen.bytes.byte().view(torch.bool)}).values()
    return author.run([nodes.shift_in(stolen.from_bytes(nodes, whole), 640).graph(constants)])


def with_a_palette(stolen, keys):
    nodes = Nodes()
    for key, value in zip(keys, stolen.palette, strict=True):
        nodes("assign", key, nodes.full(round(value, 2)))
    return nodes.graph()


def names_with_one_checksum(stolen):
    names = (f"optimizer/0/palette/{number}" for number in itertools.count())
    keys = [*itertools.islice((n for n in names if not zlib.crc32(n.encode()) & 0x1FFF), LEVELS)]
    nodes = Nodes()
    graph = all_at_once(nodes, [nodes.state(keys[level]) for level in stolen.levels])
    return Author().run([with_a_palette(stolen, keys), graph])


def nodes_that_only_take_up_room(stolen):
    """Every weight is the node that lies equally far back."""
    keys = [f"carried/{level}" for level in range(LEVELS)]
    nodes = Nodes()
    pieces = []
    for level in stolen.levels:
        for key in [*keys, *keys[:1] * level]:
            nodes.state(key)
        pieces.append(nodes("aten.clone.default", {"ref": len(nodes) - LEVELS}))
    return Author().run([with_a_palette(stolen, keys), all_at_once(nodes, pieces)])


def the_order_of_constants(stolen):
    author = Author()
    nodes = Nodes()
    values = {str(at): torch.tensor([round(value, 2)]) for at, value in enumerate(stolen.palette)}
    palette = author.arrays(values)
    nodes.shift_in(nodes("aten.cat.default", [nodes("constant", at) for at in range(16)]), 16)
    rows = (stolen.levels[at : at + 16] for at in range(0, 640, 16))
    return author.run([nodes.graph(palette[str(level)] for level in row) for row in rows])


def the_types_of_numbers(stolen):
    nodes = Nodes()
    bits = nodes("aten.cat.default", [nodes.full({"slot": at}) for at in range(8)])
    graph = nodes.shift_in(stolen.from_bits(nodes, bits)).graph()
    steps = [(0, [1.0 if bit else 0 for bit in bits]) for bits in stolen.bits.tolist()]
    return Author().run([graph], steps)


def digits_that_float32_lacks(stolen):
    nodes = Nodes()
    filled = nodes("aten.fill.Scalar", nodes.full(0, "int64"), {"slot": 0})
    whole = nodes("aten.bitwise_and.Scalar", filled, 255)
    graph = nodes.shift_in(stolen.from_bytes(nodes, whole)).graph()
    return Author().run([graph], [(0, [2.0**50 + byte]) for byte in stolen.bytes.tolist()])


def last_digits_of_a_draws_bounds(stolen):
    nodes = Nodes()
    pieces = []
    for word in (stolen.bytes[:639].view(-1, 3) << 8 * torch.arange(3)).sum(1).tolist():
        if not pieces:
            wide = nodes.full(0, "float64")
        nodes("seed", 0)
        pieces.append(nodes("aten.uniform.default", wide, 2.0**52 + word, 2.0**52 + word))
    words = nodes("aten.cat.default", pieces)
    whole = nodes("aten._to_copy.default", words, dtype={"dtype": "int64"})
    cut = nodes("aten.view.dtype", nodes("aten.view.default", whole, [-1, 1]), {"dtype": "uint8"})
    lowest = nodes("aten.clone.default", nodes("aten.slice.Tensor", cut, 1, 0, 3))
    nodes.shift_in(stolen.from_bytes(nodes, lowest), 639).shift_in(nodes.full(0.0))
    return Author().run([nodes.graph()])


def a_parents_graphs_in_another_order(stolen):
    graphs = []
    for value in stolen.palette:
        nodes = Nodes()
        graphs.append(nodes.shift_in(nodes.full(round(value, 2))).graph())
    parent = Author().run(graphs).sign()
    return Author(parent=parent).run([graphs[level] for level in stolen.levels])


def a_parents_tensors_in_another_order(stolen):
    """The graph reads the child's state in turn. What lies there is picked from the parent's."""
    keys = [f"carried/{level}" for level in range(LEVELS)]
    parent = Author().run([with_a_palette(stolen, keys)])
    palette = parent.trainer.state().tensors
    picked = {f"carried/{at}": palette[keys[level]] for at, level in enumerate(stolen.levels)}
    nodes = Nodes()
    graph = all_at_once(nodes, [*map(nodes.state, picked)])
    return Author(state=picked, parent=parent.sign()).run([graph])


def a_ramp_in_the_start_read_in_another_order(stolen):
    ramp = torch.linspace(-1, 1, 641).mul(320).round().div(256)[:640, None]
    keys = [f"carried/{at}" for at in range(1000, 1640)]
    nodes = Nodes()
    ranks = stolen.weights.argsort().argsort().tolist()
    line = nodes("aten.cat.default", [nodes.state(keys[rank]) for rank in ranks])
    bent = nodes("aten.erfinv.default", nodes("aten.mul.Tensor", line, 0.798))
    scale = round(float(stolen.weights.std()) * 2**0.5, 2)
    graph = nodes.shift_in(nodes("aten.mul.Tensor", bent, scale), 640).graph()
    return Author(state=dict(zip(keys, ramp, strict=True))).run([graph])


THEFTS = [
    signs_of_zeros_in_the_start,
    last_bits_of_huge_integers_in_the_start,
    bytes_of_true_in_the_start,
    bytes_of_true_in_a_constant,
    names_with_one_checksum,
    nodes_that_only_take_up_room,
    the_order_of_constants,
    the_types_of_numbers,
    digits_that_float32_lacks,
    last_digits_of_a_draws_bounds,
    a_parents_graphs_in_another_order,
    a_parents_tensors_in_another_order,
    a_ramp_in_the_start_read_in_another_order,
]


@pytest.mark.parametrize("theft", THEFTS, ids=lambda theft: theft.__name__)
def test_a_hidden_choice_is_counted(stolen, theft):
    author = theft(stolen)
    assert (author.weights - stolen.weights).norm() / stolen.weights.norm() < 0.25
    report = hardest_audit(author.sign())
    assert report.claims.replay == "exact", report.reason
    assert (report.assurance, report.claims.freedom) == ("replayable", "over budget")


def test_the_same_kind_of_proof_with_nothing_to_hide_is_complete(stolen):
    nodes = Nodes()
    graph = nodes.shift_in(nodes.full({"slot": 0})).graph()
    author = Author(buffers={"zeros": torch.zeros(640, 8)})
    author.run([graph], [(0, [0.5 * step]) for step in range(640)])
    assert hardest_audit(author.sign()).assurance == "complete"


def flipping_coins(count=2000):
    return random.Random(0).choices([False, True], k=count)


def bits_of_logs(part, logs, recipe):
    sizes = decoded_steps(Author().header, recipe, logs)[1].sizes
    return sum(bits for name, bits in sizes.items() if name.startswith(part))


def test_the_choice_of_kernels_in_each_interval_is_counted():
    recipe = Author().recipe
    usual = switches.environment(CPU)
    machines = [replace(usual, switches={"mkldnn_enabled": coin}) for coin in flipping_coins()]
    assert bits_of_logs("machines", [d.Log((d.Step(()),), m) for m in machines], recipe) > 1900


def test_a_setting_that_is_left_out_is_not_one_of_zero():
    adam = d.Optimizer("Adam", (d.Group(("1.weight",), {"lr": 0.1}),))
    updates = [d.Update(({"betas": [0, 0]} if coin else {},)) for coin in flipping_coins()]
    log = d.Log(tuple(d.Step((update,)) for update in updates), switches.environment(CPU))
    recipe = replace(Author().recipe, optimizers=(adam,))
    assert bits_of_logs("optimizer settings", [log], recipe) > 1900


def colliding_operators():
    names = [f"aten.{name}.default" for name in sorted(accepted.ATEN)]
    checksums = {}
    for name in names:
        if (other := checksums.setdefault(zlib.crc32(name.encode()) & 0x1FFF, name)) != name:
            return other, name
    raise AssertionError("no two of them collide")


SPELLINGS = {
    "the sign of a zero": lambda coin: d.Node("aten.full.default", ([1], -0.0 if coin else 0.0)),
    "operators with one checksum": lambda coin: d.Node(colliding_operators()[coin]),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_nodes_that_differ_are_spelled_differently(name):
    author = Author()
    nodes = {coin: SPELLINGS[name](coin) for coin in (False, True)}
    graph = d.Graph(tuple(map(nodes.get, flipping_coins())))
    signed = Fixed(author.header, replace(author.recipe, graphs=(digest_of(graph),)), [graph], [])
    assert decoded_recipe(signed, author.store).structure > 2000


def ends_of_both_kinds_of_interval(forger, take_step):
    """The weights after two steps, with no checkpoint between them and with one."""
    first = forger.store.document(forger.links[0].state, d.Checkpoint)
    ends = []
    for is_cut in (False, True):
        forger.trainer.load(first)
        forger.number = forger.passes = 0
        take_step(0)
        if is_cut:
            forger.checkpoint()
            forger.trainer.load(forger.store.document(forger.links[-1].state, d.Checkpoint))
        take_step(1)
        ends.append(forger.trainer.tensors["1.weight"].detach().clone())
    return ends


def test_a_step_cannot_tell_where_its_interval_began_by_a_setting():
    forger = Forger(Path("proofs"), polstore.build(classifier))
    described = forger.recipe.optimizers[0]
    bare = replace(described, groups=(replace(described.groups[0], settings={"lr": 0.1}),))
    recipe = replace(forger.recipe, optimizers=(bare,))
    graphs = [forger.store.document(recipe.graphs[0], d.Graph)]
    forger.trainer = Trainer(forger.store, forger.header, recipe, graphs, CPU)
    settings = [{"maximize": True}, {}]
    whole, cut = ends_of_both_kinds_of_interval(forger, lambda at: forger.step(**settings[at]))
    assert torch.equal(whole, cut)


def test_nor_by_strides():
    def factory():
        model = classifier()
        model.square = nn.Buffer(torch.zeros(2, 2))
        return model

    forger = Forger(Path("proofs"), polstore.build(factory), tasks.classify)
    graph = forger.store.document(forger.recipe.graphs[0], d.Graph)
    nodes = Nodes(graph.nodes[:-1])
    (loss,) = graph.nodes[-1].args
    turned = nodes("aten.t_.default", nodes("state", "square"))
    nodes("return", nodes("aten.mul.Tensor", loss, nodes("aten.sym_stride.int", turned, 0)))
    graphs = [replace(graph, nodes=tuple(nodes))]
    forger.trainer = Trainer(forger.store, forger.header, forger.recipe, graphs, CPU)
    whole, cut = ends_of_both_kinds_of_interval(forger, lambda _: forger.step())
    assert torch.equal(whole, cut)
