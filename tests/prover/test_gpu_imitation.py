"""What a GPU does otherwise, on a CPU that is made to do the same."""

import copy
import gc
import random
import re
import threading
import warnings
from contextlib import contextmanager, nullcontext
from pathlib import Path
from unittest import mock

import pytest
import torch
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.nn.attention import SDPBackend, sdpa_kernel

import polstore
from evaluation import imitation, tasks
from evaluation.parties import acting_as
from polstore.doctor.samples import SAMPLES
from polstore.proof.reader import Proof
from polstore.prover.observe import layers
from polstore.prover.writing.background import Worker
from polstore.prover.writing.snapshot import Snapshot
from polstore.recipe.exported.interpreter import Program
from polstore.recipe.kernels import casting, switches
from polstore.recipe.operators import accepted
from polstore.store.objects import Store
from tests import chaos
from tests.environment import IS_THOROUGH
from tests.models import convnet, digits, loss_fn, mlp

if not hasattr(torch.library, "get_kernel"):
    pytest.skip("the imitation of a GPU needs torch 2.9", allow_module_level=True)

aten = torch.ops.aten


@pytest.fixture(autouse=True)
def one_key(tmp_path):
    with acting_as("prover", tmp_path):
        yield


def kept(root):
    return [link.kept for link in Proof(Store.open("store"), root).links]


def recorded(model, loss, batches, *, traced=False, around=nullcontext, **options):
    optimizer = torch.optim.SGD(model.parameters(), lr=0.05, momentum=0.9)
    options = {"every": 4} | options
    with polstore.record("store", model, optimizer, None if traced else loss, **options) as run:
        for batch in batches:
            optimizer.zero_grad()
            with around():
                value = loss(model, batch) if traced else run.loss(batch)
            value.backward()
            optimizer.step()
    proof = Proof(Store.open("store"), run.root)
    assert any(graph.traced for graph in proof.graphs) == traced
    return proof


def batches_of(dataset, count=6, size=16):
    return [[*dataset[size * at : size * (at + 1)]] for at in range(count)]


# Kernels that do not repeat themselves


@pytest.mark.slow(unless="False")
@pytest.mark.parametrize("traced", [False, True])
def test_the_cause_is_named_and_the_run_verifies_there_and_on_a_cpu(traced, capsys):
    with imitation.gpu(seed=0):
        root = chaos.train(factory=chaos.deep, traced=traced)
        report = polstore.verify(root, "store")
    assert "convolution_backward gave other bits" in (said := capsys.readouterr().err)
    assert "deterministic=True makes it exact" in said
    assert report and report.claims.replay == "tolerance" and report.intervals[0].legs > 1
    assert polstore.verify(root, "store")


@pytest.mark.parametrize("traced", [False, True])
def test_deterministic_makes_it_exact_for_the_length_of_the_block(traced, monkeypatch):
    monkeypatch.setattr(torch.backends.cudnn, "benchmark", True)
    before = switches.settings()
    inside = []

    def look(_):
        is_lenient = torch.is_deterministic_algorithms_warn_only_enabled()
        inside.append((is_lenient, torch.backends.cudnn.benchmark))

    with imitation.gpu():
        root = chaos.train(traced=traced, deterministic=True, at_step=look, steps=6)
        assert polstore.verify(root, "store", exact=True)
    assert set(inside) == {(False, False)}
    assert switches.settings() == before and not torch.are_deterministic_algorithms_enabled()


@pytest.mark.parametrize("strict", [False, True])
def test_a_replay_is_as_strict_as_the_prover_was_since_that_chooses_attentions_kernel(strict):
    root = chaos.train(steps=2, deterministic=strict)
    seen = set()
    with imitation.gpu(tf32=False, repeats=lambda: not seen.add(switches.is_strict())):
        assert polstore.verify(root, "store", exact=True)
    assert seen == {strict}


def test_keep_every_asks_the_kernels_to_repeat_even_if_the_first_steps_do_by_luck():
    steps = [0]

    def repeats():
        return len(steps) < 5 or imitation.is_asked_to_repeat()

    with imitation.gpu(repeats=repeats):
        root = chaos.train(every=4, keep_every=3, at_step=steps.append, steps=12)
        assert kept(root) == [True, False, False, True]
        assert polstore.verify(root, "store", all=True, exact=True)


def test_keep_every_is_refused_by_name_where_they_will_not():
    with chaos.elsewhere(), pytest.raises(polstore.NotReplayable, match="convolution_backward"):
        chaos.train(every=4, keep_every=3)


def test_a_checkpoint_is_kept_if_its_interval_cannot_be_made_again():
    def meddle(run):
        if run.step in (5, 6):
            torch.backends.mkldnn.enabled = run.step == 6
        if run.step == 14:
            next(iter(run._recorder._trained.optimizers[0].state.values()))[
                "momentum_buffer"
            ].zero_()

    with pytest.warns(polstore.BreakWarning):
        root = chaos.train(every=4, keep_every=100, at_step=meddle)
    assert kept(root) == [True, False, True, False, True, False, True]


def test_every_checkpoint_is_kept_on_a_device_that_promises_nothing(monkeypatch, capsys):
    monkeypatch.setattr(switches, "promises_to_repeat", lambda _: False)
    assert all(kept(chaos.train(every=4, keep_every=3, steps=12)))
    assert "needs deterministic=True" in capsys.readouterr().err


# Settings


def test_switches_are_recorded_and_a_replay_follows_them(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(torch.backends.mkldnn, "enabled", False)
        patch.setattr(torch.backends.cudnn, "benchmark", True)
        proof = recorded(chaos.deep(), loss_fn, batches_of(digits()))
    assert proof.log(0).environment.switches == {"mkldnn_enabled": False, "cudnn_benchmark": True}
    assert polstore.verify(proof.root, "store", exact=True)
    assert torch.backends.mkldnn.enabled


def test_cublas_gets_the_provers_workspace_for_the_replay(monkeypatch):
    sizes = [4096]

    def workspace(size=None):
        sizes.extend([size] * (size is not None))
        return sizes[-1]

    monkeypatch.setattr(torch.backends.cuda, "cublas_workspace_size", workspace)
    monkeypatch.setattr(switches.devices, "fingerprint", str)
    environment = switches.environment(gpu := torch.device("cuda"))
    sizes.append(8192)
    with switches.like(environment, gpu, None):
        assert sizes[-1] == 4096
    assert sizes[-1] == 8192


@pytest.mark.parametrize("backend", [torch.backends.cudnn.conv, torch.backends.cudnn.rnn])
def test_full_precision_for_cudnn_does_not_break_export(backend):
    before = backend.fp32_precision
    backend.fp32_precision = "ieee"
    try:
        proof = recorded(convnet(), loss_fn, batches_of(digits()))
        assert backend.fp32_precision == "ieee"
    finally:
        backend.fp32_precision = before
    assert polstore.verify(proof.root, "store", exact=True)


# Attention


@contextmanager
def gpu_attention():
    """As on a GPU, a mask or a switch chooses the kernel, and each kernel has its own dropout."""

    def attend(q, k, v, attn_mask=None, dropout_p=0.0, is_causal=False, **more):
        if dropout_p and attn_mask is None and torch.backends.cuda.flash_sdp_enabled():
            torch.rand(7)
        if attn_mask is not None and attn_mask.dtype == torch.bool:
            attn_mask = torch.where(attn_mask, 0.0, -torch.inf).to(q.dtype)
        given = q, k, v, attn_mask, dropout_p, is_causal
        return aten._scaled_dot_product_attention_math(*given, **more)[0]

    with torch.library._scoped_library("aten", "IMPL") as library:
        with warnings.catch_warnings(action="ignore"):
            library.impl("scaled_dot_product_attention", attend, "AutogradCPU")
        yield


class Attending(nn.Module):
    def __init__(self, around=nullcontext):
        super().__init__()
        self.around = around
        self.head = nn.Linear(64, 10)
        self.first, self.second = (nn.MultiheadAttention(8, 2, 0.3) for _ in range(2))

    def forward(self, images):
        x = images[:, 0].transpose(0, 1)
        with self.around():
            x = self.first(x, x, x, need_weights=False)[0]
        return self.head(self.second(x, x, x, need_weights=False)[0].transpose(0, 1).flatten(1))


@pytest.mark.slow(unless="around")
@pytest.mark.parametrize("where", ["around the block", "around the loss", "in the model"])
def test_the_choice_of_attentions_kernel_is_recorded(where):
    def plainly(here):
        return lambda: sdpa_kernel(SDPBackend.MATH) if here == where else nullcontext()

    with gpu_attention():
        model = polstore.build(Attending, plainly("in the model"))
        with plainly("around the block")():
            proof = recorded(
                model, loss_fn, batches_of(digits()), around=plainly("around the loss")
            )
        assert polstore.verify(proof.root, "store", exact=True)


def test_an_auditors_own_choice_does_not_reach_the_replay():
    with gpu_attention():
        proof = recorded(polstore.build(Attending), loss_fn, batches_of(digits()))
        with sdpa_kernel(SDPBackend.MATH):
            assert polstore.verify(proof.root, "store", exact=True)


def bert():
    from transformers import BertConfig, BertForMaskedLM

    sizes = {"hidden_size": 32, "num_attention_heads": 2, "intermediate_size": 32}
    return BertForMaskedLM(BertConfig(vocab_size=128, num_hidden_layers=1, **sizes))


@pytest.mark.slow
@pytest.mark.parametrize("factory", [tasks.gpt2, bert])
def test_transformers_attention_gets_a_mask_only_where_training_gave_it_one(factory):
    def loss(model, batch):
        with torch.autocast("cpu", torch.bfloat16):
            return model(batch[0], attention_mask=batch[1], labels=batch[0]).loss

    batches = [[tokens, torch.ones_like(tokens)] for [tokens] in batches_of(tasks.text())]
    batches[4][1][0, -3:] = 0
    with gpu_attention():
        proof = recorded(polstore.build(factory), loss, batches)
        assert polstore.verify(proof.root, "store", exact=True)


# Operators and layers


@pytest.mark.parametrize("traced", [False, True])
def test_indexing_without_checks_is_recorded_with_them(traced):
    def loss(model, batch):
        return aten._unsafe_index(model(batch[0]), [batch[1]]).square().mean()

    proof = recorded(mlp(), loss, batches_of(digits()), traced=traced)
    assert not any("unsafe_index" in node.op for graph in proof.graphs for node in graph.nodes)
    assert polstore.verify(proof.root, "store", exact=True)


@pytest.mark.parametrize("traced", [False, True])
def test_data_parallel_runs_on_its_first_device(traced, capsys):
    model = nn.DataParallel(convnet())
    model.device_ids = [0, 1]
    model.src_device_obj = torch.device("cpu")
    forward = nn.DataParallel.forward
    proof = recorded(model, loss_fn, batches_of(digits()), traced=traced)
    assert "only its first GPU" in capsys.readouterr().err and nn.DataParallel.forward is forward
    assert polstore.verify(proof.root, "store", exact=True)


@pytest.mark.parametrize("kind", [nn.LSTM, nn.GRU, nn.RNN])
@pytest.mark.parametrize("packed", [False, True])
def test_recurrent_layers_one_by_one_give_the_same_and_leave_cudnn_no_dropout(kind, packed):
    module = kind(4, 6, 3, dropout=0.4, bidirectional=True, batch_first=not packed).double()
    given = torch.randn(5, 3, 4, dtype=torch.float64)
    given = nn.utils.rnn.pack_padded_sequence(given, [5, 4, 2]) if packed else given
    module.batch_first = False
    rates = []

    class Watching(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            if func in (torch.lstm, torch.gru, torch.rnn_tanh):
                rates.append(args[5 + packed])
            return func(*args, **kwargs or {})

    torch.manual_seed(0)
    whole = module(given)
    torch.manual_seed(0)
    with Watching(), layers.LayerByLayer():
        torch.testing.assert_close(module(given), whole)
    assert rates == [0, 0, 0]


def test_the_lists_for_autocast_are_those_in_torchs_header():
    header = Path(torch.__file__).with_name("include").joinpath("ATen/autocast_mode.h").read_text()

    def listed(*macros):
        bodies = (header.split(f"#define AT_FORALL_{m}(_)")[1].split("\n\n")[0] for m in macros)
        names = {name for body in bodies for name in re.findall(r"_\((?:ADD_NS\()?(\w+)", body)}
        return names & accepted.ATEN

    assert {*casting.NARROWED.split()} == listed("LOWER_PRECISION_FP")
    assert {*casting.WIDENED.split()} == listed("FP32", "FP32_SET_OPT_DTYPE") | {"norm"}
    assert {*casting.PROMOTED.split()} == listed("PROMOTE")


@pytest.mark.parametrize(
    "call",
    [
        lambda x, w: aten.softmax.int(x, 1),
        lambda x, w: aten.layer_norm.default(x, [4], w[0]),
        lambda x, w: aten.linear.default(x, w),
        lambda x, w: aten.sum.default(x),
        lambda x, w: aten.square.default(x),
        lambda x, w: aten.addcmul.default(x, x, w),
        lambda x, w: aten.trace.default(x),
        lambda x, w: aten.gelu.default(x),
        lambda x, w: aten.cross_entropy_loss.default(x, x.new_zeros(4, dtype=torch.int64)),
    ],
)
def test_a_cpu_gives_the_types_that_cudas_own_autocast_does(call):
    def inputs(device):
        return torch.ones(4, 4, dtype=torch.float16, device=device), torch.ones(4, 4, device=device)

    torch.set_autocast_enabled("cuda", True)
    try:
        with FakeTensorMode():
            expected = call(*inputs("cuda")).dtype
    finally:
        torch.set_autocast_enabled("cuda", False)
    with casting.autocast(torch.device("cpu"), torch.float16, "cuda"):
        assert call(*inputs("cpu")).dtype == expected


def test_a_graph_from_cuda_is_replayed_by_its_lists():
    def loss(model, batch):
        with torch.autocast("cpu", torch.bfloat16):
            return model(batch[0]).softmax(1).square().mean()

    model = mlp()
    batch = [*digits()[:8]]
    [graph] = recorded(copy.deepcopy(model), loss, [batch]).graphs
    state = dict(model.named_parameters())
    cpu = torch.device("cpu")
    assert Program(graph, [], cpu)(state, batch).dtype == torch.bfloat16
    next(node for node in graph.nodes if node.op == "autocast").kwargs["lists"] = "cuda"
    assert Program(graph, [], cpu)(state, batch).dtype == torch.float32


# Memory and threads


@pytest.mark.slow(unless="error0-2|error1-5")
@pytest.mark.parametrize("first", [0, 2, 5])
@pytest.mark.parametrize(
    "error", [torch.OutOfMemoryError("CUDA out of memory."), RuntimeError("can't allocate memory")]
)
def test_a_check_that_runs_out_of_memory_is_left_out_and_is_no_break(first, error):
    steps = []
    original = Program.__call__

    def call(*args):
        if len(steps) >= first:
            raise error
        return original(*args)

    with mock.patch.object(Program, "__call__", call), pytest.warns(RuntimeWarning) as heard:
        root = chaos.train(factory=mlp, every=4, steps=10, at_step=steps.append)
    assert all("no memory" in str(each.message) for each in heard)
    assert polstore.verify(root, "store", all=True, exact=True)


def test_a_snapshot_pins_exactly_its_size_and_unpins_it(monkeypatch):
    pinned = {}
    runtime = mock.Mock(
        cudaHostRegister=lambda address, size, _: pinned.update({address: size}) or 0,
        cudaHostUnregister=pinned.pop,
    )
    monkeypatch.setattr(torch.cuda, "cudart", lambda: runtime)
    snapshot = Snapshot(torch.device("cuda"))
    state = {"a": torch.randn(1025, 1025)}
    copies = snapshot.take(state)
    assert pinned == {copies["a"].data_ptr(): state["a"].nbytes} and copies["a"].equal(state["a"])
    snapshot.release()
    assert not pinned
    snapshot.take(state)
    del snapshot
    gc.collect()
    assert not pinned


def test_an_inline_worker_reads_tensors_on_the_loops_own_thread():
    worker = Worker("store", inline=True)
    assert worker.submit(threading.get_ident).result() == threading.get_ident()
    worker.close()


@pytest.mark.slow
def test_doctor_tells_a_device_that_does_not_repeat_itself_what_to_set(cli, become, monkeypatch):
    if not IS_THOROUGH:
        for name in SAMPLES.keys() - {"attention", "convolutions", "convolutions, portable"}:
            monkeypatch.delitem(SAMPLES, name)
    home = become("newcomer", has_key=False)
    # The doctor makes a key of its own, from which its samples' first weights derive.
    monkeypatch.setattr("os.urandom", random.Random(0).randbytes)
    with imitation.gpu(seed=0):
        result = cli("doctor", "--json")
    rows = {row["sample"]: row for row in result.json["rows"]}
    assert result.code == 0 and rows["attention"]["here"]["outcome"] == "exact"
    assert "passes" in result.json["machine"]["portable"]
    portable = rows["convolutions, portable"]
    assert portable["here"]["outcome"] == portable["elsewhere"]["outcome"] == "exact"
    convolutions = rows["convolutions"]
    assert (
        convolutions["here"]["outcome"]
        == convolutions["elsewhere"]["outcome"]
        == "within tolerance"
    )
    assert convolutions["deterministic"]["outcome"] == "exact"
    assert "convolution_backward" in convolutions["remark"]
    assert any("Pass deterministic=True" in line for line in result.json["advice"])
    assert not home.exists() and "no cuda:9 device" in cli("doctor", "--device", "cuda:9").err
