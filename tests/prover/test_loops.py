"""Training loops as people write them. Each is recorded, then verified exactly by a stranger."""

import copy
from contextlib import suppress

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint

import polstore
from polstore.proof import documents as d
from tests.models import convnet, digits, loss_fn, mlp, sgd
from tests.prover.loops import logged, loop, plain_step, start

pytestmark = pytest.mark.filterwarnings("error::polstore.BreakWarning")


def test_batch_norm_dropout_and_a_short_last_batch(audit):
    run = loop(start(convnet), epochs=2)
    report = audit(run.root, strict=True)
    assert (run.step, run.epoch, report["final"], report["intervals_total"]) == (14, 2, True, 4)
    assert [step.passes[0].batch.rows for step in logged(run)[1][:7]] == [32] * 6 + [8]


def test_recording_changes_neither_the_weights_nor_the_users_random_stream():
    batches = list(torch.utils.data.DataLoader(digits(), 32))
    recorded = start()
    unrecorded = copy.deepcopy(recorded)
    draws = []
    loop(
        recorded,
        batches=lambda _: [torch.manual_seed(5) and batches[0], *batches[1:]],
        after=lambda _: draws.append(torch.rand(())),
    )
    optimizer = sgd(unrecorded)
    _ = torch.manual_seed(5)
    for batch, draw in zip(batches, draws, strict=True):
        optimizer.zero_grad()
        loss_fn(unrecorded, batch).backward()
        optimizer.step()
        assert torch.rand(()) == draw
    assert all(map(torch.equal, recorded.parameters(), unrecorded.parameters()))


def test_a_seeded_script_gives_the_same_root_again():
    assert loop(start(convnet)).root == loop(start(convnet)).root


@pytest.mark.parametrize("zero_in_place", [False, True])
def test_accumulation_with_a_short_last_window_and_clipping(audit, zero_in_place):
    model = start(convnet)
    optimizer = sgd(model)
    with polstore.record("proofs", model, optimizer, loss_fn, every=2) as run:
        for _ in range(2):
            for index, batch in enumerate(batches := run.batches(digits(), 32), 1):
                loss = run.loss(batch)
                loss /= 3
                loss.backward()
                if index % 3 == 0 or index == len(batches):
                    assert run.clip_grad_norm_(0.1) > 0.1
                    run.clip_grad_value_(0.005)
                    optimizer.step()
                    optimizer.zero_grad(set_to_none=not zero_in_place)
    assert [len(step.passes) for step in logged(run)[1]] == [3, 3, 1] * 2
    audit(run.root, strict=True)


def test_one_batch_cut_into_several_passes_stays_bound_to_its_dataset(audit):
    def step(run, optimizer, batch):
        optimizer.zero_grad()
        sum(run.loss(part) for part in zip(*(t.chunk(2) for t in batch), strict=True)).backward()
        optimizer.step()

    audit(loop(step=step).root, strict=True)


@pytest.mark.parametrize("inside", [False, True])
def test_bf16_autocast(audit, inside):
    autocast = torch.autocast("cpu", torch.bfloat16)

    def step(run, optimizer, batch):
        optimizer.zero_grad()
        with autocast:
            loss = run.loss(batch)
        loss.backward()
        optimizer.step()

    options = {"loss": autocast(loss_fn)} if inside else {"step": step}
    run = loop(start(convnet), **options)
    assert "autocast" in [node.op for node in logged(run)[0].graphs[0].nodes]
    audit(run.root)


@pytest.mark.parametrize("fused", [False, True])
def test_grad_scaler_with_skipped_steps(audit, fused):
    model = start()
    scaler = torch.amp.GradScaler("cpu", init_scale=2.0**22, growth_interval=3)
    optimizer = torch.optim.AdamW(model.parameters(), fused=fused)
    scales = []

    def step(run, optimizer, batch):
        optimizer.zero_grad()
        with torch.autocast("cpu", torch.float16):
            loss = run.loss(batch)
        scaler.scale(loss).backward()
        if run.step % 2:
            scaler.unscale_(optimizer)
            run.clip_grad_norm_(1.0)
        scaler.step(optimizer)
        scaler.update()
        scales.append(scaler.get_scale())

    run = loop(model, optimizer, step=step, scaler=scaler, epochs=3)
    taken = int(optimizer.state[model[1].weight]["step"])
    assert 0 < taken < run.step == 21 and len(set(scales)) > 2
    audit(run.root)


def test_unused_frozen_and_later_unfrozen_layers(audit):
    model = start(lambda: nn.ModuleDict({"used": mlp(), "unused": nn.Linear(8, 8)}))
    first = model["used"][1].requires_grad_(False)
    optimizer = torch.optim.Adam([p for p in model.parameters() if p.requires_grad])
    before = first.weight.clone()

    def unfreeze(run):
        if run.step == 5:
            optimizer.add_param_group({"params": first.requires_grad_().parameters(), "lr": 0.02})

    run = loop(model, optimizer, lambda m, b: loss_fn(m["used"], b), after=unfreeze, epochs=2)
    assert not torch.equal(first.weight, before)
    audit(run.root)


def test_a_frozen_base_under_lora_is_stored_and_hashed_only_at_the_ends(audit, monkeypatch):
    from peft import LoraConfig, get_peft_model

    from polstore.store import objects

    model = start(
        lambda: get_peft_model(mlp(512), LoraConfig(r=2, target_modules=["1"], lora_dropout=0.1))
    )
    hashed = []
    put = objects.Store.put_chunks

    def counting(self, pieces, known=()):
        pieces = list(pieces)
        hashed.append(sum(piece.size for piece in pieces))
        return put(self, pieces, known)

    monkeypatch.setattr(objects.Store, "put_chunks", counting)
    run = loop(model, torch.optim.AdamW(p for p in model.parameters() if p.requires_grad), epochs=3)
    proof = logged(run)[0]
    assert len(proof.links) == 7 and sum(size >= 64 * 512 * 4 for size in hashed) == 2
    base = "model/base_model.model.1.base_layer.weight"
    assert len({proof.checkpoint(link).arrays[base] for link in proof.links}) == 1
    audit(run.root)


@pytest.mark.slow
def test_torch_compile_replays_within_tolerance(audit):
    from tests.environment import tool

    tool("g++")
    model = start(
        lambda: nn.Sequential(nn.Flatten(), nn.Linear(64, 32), nn.GELU(), nn.Linear(32, 10))
    )
    run = loop(torch.compile(model), sgd(model), batches=lambda run: run.batches(digits(), 25))
    assert audit(run.root, exact=False)["claims"]["start"] == "seed"


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing(audit, reentrant):
    def loss(model, batch):
        hidden = checkpoint(model[2:], model[:2](batch[0]), use_reentrant=reentrant)
        return F.cross_entropy(hidden, batch[1])

    model = start(lambda: nn.Sequential(*mlp(), nn.Dropout(0.2), nn.Linear(10, 10)))
    audit(loop(model, loss=loss).root)


@pytest.mark.parametrize("shape", [tuple, dict])
def test_a_loss_function_that_also_returns_metrics(audit, shape):
    def loss(model, batch):
        logits = model(batch[0])
        found = {
            "loss": F.cross_entropy(logits, batch[1]),
            "right": (logits.argmax(1) == batch[1]).sum().item(),
        }
        return found if shape is dict else tuple(found.values())

    def step(run, optimizer, batch):
        result = run.loss(batch)
        value, right = result.values() if shape is dict else result
        assert 0 <= right <= 32
        optimizer.zero_grad()
        value.backward()
        optimizer.step()

    audit(loop(loss=loss, step=step).root)


def test_evaluation_and_an_average_of_the_weights_between_steps(audit):
    model = start(convnet)
    average = torch.optim.swa_utils.AveragedModel(model, use_buffers=True)

    def evaluate(run):
        average.update_parameters(model)
        model.eval()
        with torch.no_grad():
            run.loss(digits().tensors)
        run.loss(digits()[:5])
        model.train()

    run = loop(model, after=evaluate)
    assert all(len(step.passes) == 1 for step in logged(run)[1])
    audit(run.root, strict=True)


@pytest.mark.parametrize("number", [float, torch.tensor])
def test_a_changing_loss_weight_in_the_batch(audit, number):
    def batches(run):
        return (
            {"rows": b, "weight": number(0.1 * (run.step + 1))} for b in run.batches(digits(), 32)
        )

    run = loop(loss=lambda m, b: b["weight"] * loss_fn(m, b["rows"]), batches=batches)
    assert len(logged(run)[0].graphs) == 1
    audit(run.root, strict=True)


def test_a_batch_whose_gradients_are_thrown_away(audit):
    def step(run, optimizer, batch):
        optimizer.zero_grad()
        run.loss(batch).backward()
        if float(batch[0].sum()) % 1 < 0.7:
            optimizer.step()

    run = loop(start(convnet), step=step, epochs=3)
    passes = [each for step in logged(run)[1] for each in step.passes]
    assert len(passes) == 21 and any(each.factor is None for each in passes)
    audit(run.root)


def test_tied_weights_channels_last_and_a_buffer_that_is_assigned(audit):
    class Net(nn.Module):
        def __init__(self):
            super().__init__()
            self.body = convnet()
            self.first = nn.Linear(10, 10)
            self.second = nn.Linear(10, 10)
            self.second.weight = self.first.weight
            self.register_buffer("mean", torch.zeros(10), persistent=False)

        def forward(self, images):
            hidden = self.body(images)
            self.mean = 0.9 * self.mean + 0.1 * hidden.detach().mean(0)
            return self.second(self.first(hidden - self.mean))

    def step(run, optimizer, batch):
        plain_step(run, optimizer, [batch[0].to(memory_format=torch.channels_last), batch[1]])

    audit(loop(start(Net).to(memory_format=torch.channels_last), step=step).root, strict=True)


def test_a_loss_that_fixes_the_batch_size_gets_a_graph_for_each(audit):
    run = loop(loss=lambda m, b: F.cross_entropy(m(b[0]), b[1], reduction="sum") / len(b[1]))
    assert len(logged(run)[0].graphs) == 2
    audit(run.root)


@pytest.mark.slow
def test_an_lstm_and_a_transformer_with_dropout(audit):
    class Net(nn.Module):
        def __init__(self):
            super().__init__()
            self.lstm = nn.LSTM(8, 16, 2, batch_first=True, dropout=0.1)
            self.attention = nn.TransformerEncoderLayer(16, 2, 32, batch_first=True)
            self.head = nn.Linear(16, 10)

        def forward(self, images):
            return self.head(self.attention(self.lstm(images[:, 0])[0]).mean(1))

    audit(loop(start(Net)).root)


def test_the_log_holds_what_was_done():
    def step(run, optimizer, batch):
        optimizer.zero_grad()
        (run.loss(batch) / 4).backward()
        run.clip_grad_norm_(float("inf"))
        run.clip_grad_norm_(2, float("inf"))
        optimizer.step()

    each, *rest = logged(loop(step=step))[1][1].operations
    assert (each.factor, each.batch.source) == (0.25, d.Ordered(0, 0, 32))
    assert rest == [d.Clip(2.0, "inf"), d.Update(({},))]


def test_gradients_that_are_only_looked_at(audit):
    def step(run, optimizer, batch):
        optimizer.zero_grad()
        images = batch[0].requires_grad_()
        (slope,) = torch.autograd.grad(run.loss((images, batch[1])), images)
        loss = run.loss((images.detach() + 0.1 * slope.sign(), batch[1]))
        torch.autograd.grad(loss, optimizer.param_groups[0]["params"], retain_graph=True)
        loss.backward()
        optimizer.step()

    audit(loop(start(convnet), step=step).root)


def test_batches_skipped_by_a_failed_backward_pass_or_by_returning_none(audit):
    model = start()
    seen = []

    def fail(_):
        if len(seen) == 6:
            raise MemoryError

    def step(run, optimizer, batch):
        seen.append(batch)
        optimizer.zero_grad()
        with suppress(MemoryError):
            if (loss := run.loss(batch)) is not None:
                loss.backward()
                optimizer.step()

    model[1].weight.register_hook(fail)
    run = loop(
        model, loss=lambda m, b: None if len(seen) == 9 else loss_fn(m, b), step=step, epochs=2
    )
    assert run.step == 12
    audit(run.root)


def test_a_number_in_the_batch_that_steers_the_loss_only_late(audit):
    def batches(run):
        return ({"rows": b, "step": run.step} for b in run.batches(digits(), 32))

    def loss(model, batch):
        return loss_fn(model, batch["rows"]) * (2 if batch["step"] >= 12 else 1)

    audit(loop(loss=loss, batches=batches, epochs=2).root)


def test_a_validation_set_counts_for_no_epochs():
    held_out = torch.utils.data.TensorDataset(*digits()[:20])

    def validate(run):
        with torch.no_grad():
            for batch in run.batches(held_out, 10):
                run.loss(batch)

    assert loop(after=validate, epochs=2).epoch == 2
