"""Training loops as people write them. Each takes `record`, with the store already given."""

import copy
import itertools
import random
from collections import deque

import numpy as np
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader

import polstore
from tests.models import convnet, digits, mlp, sgd

SCRIPTS = {}


def script(function):
    SCRIPTS[function.__name__] = function
    return function


def loader(**options):
    return DataLoader(digits(), **{"batch_size": 24, "shuffle": True} | options)


def usual(record, factory=mlp, *, make=sgd, loss=None, between=None, after=None, data=None):
    """Nine steps. `between` runs before the update, and `after` behind it."""
    model = polstore.build(factory)
    optimizer = make(model)
    with record(model, optimizer) as run:
        for x, y in loader() if data is None else data:
            optimizer.zero_grad()
            (loss(model, x, y) if loss else F.cross_entropy(model(x), y)).backward()
            if between:
                between(model)
            optimizer.step()
            if after:
                after(model)
    return run, model


def adamw(model):
    return torch.optim.AdamW(model.parameters(), lr=0.01)


@script
def clipped(record):
    return usual(
        record, make=adamw, between=lambda m: nn.utils.clip_grad_norm_(m.parameters(), 0.1)
    )


@script
def clipped_in_python(record):
    def clip(model):
        norm = sum(p.grad.norm().item() ** 2 for p in model.parameters()) ** 0.5
        for p in model.parameters():
            p.grad.data = p.grad.data * min(1, 0.1 / norm)

    return usual(record, between=clip)


@script
def loader_with_workers(record):
    return usual(record, convnet, data=loader(num_workers=2))


@script
def slices_of_one_tensor(record):
    x, y = digits().tensors
    return usual(record, data=((x[i : i + 21], y[i : i + 21]) for i in range(0, 200, 21)))


@script
def rows_picked_at_random(record):
    x, y = digits().tensors
    rows = (torch.randint(200, (16,)) for _ in range(9))
    return usual(record, data=((x.flatten(1)[at], y[at]) for at in rows))


@script
def one_buffer_filled_by_numpy(record):
    x, y = digits().tensors
    buffer = np.zeros((16, 64), np.float32)
    shared = torch.from_numpy(buffer)

    def batches():
        for i in range(9):
            buffer[:] = x.numpy()[16 * i : 16 * i + 16].reshape(16, 64)
            yield shared, y[16 * i : 16 * i + 16]

    return usual(record, data=batches())


@script
def the_whole_dataset_each_step(record):
    return usual(record, data=[digits().tensors] * 9)


@script
def accumulated(record):
    model = polstore.build(convnet)
    optimizer = adamw(model)
    with record(model, optimizer) as run:
        for index, (x, y) in enumerate(loader(batch_size=8)):
            loss = F.cross_entropy(model(x), y)
            loss /= 3
            loss.backward()
            if index % 3 == 2:
                optimizer.step()
                optimizer.zero_grad(set_to_none=False)
    return run, model


@script
def gradients_never_zeroed(record):
    model = polstore.build(mlp)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.01)
    with record(model, optimizer) as run:
        for x, y in loader():
            F.cross_entropy(model(x), y).backward()
            optimizer.step()
    return run, model


def scaled(record, **options):
    model = polstore.build(mlp)
    optimizer = torch.optim.AdamW(model.parameters(), **options)
    scaler = torch.amp.GradScaler("cpu", init_scale=2.0**22, growth_interval=2)
    with record(model, optimizer) as run:
        for x, y in loader(batch_size=8):
            optimizer.zero_grad()
            with torch.autocast("cpu", torch.float16):
                loss = F.cross_entropy(model(x), y)
            scaler.scale(loss).backward()
            if not options:
                scaler.unscale_(optimizer)
                nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            scaler.step(optimizer)
            scaler.update()
    assert scaler.get_scale() < 2.0**22
    return run, model


@script
def autocast_with_a_scaler(record):
    return scaled(record)


@script
def fused_with_a_scaler(record):
    return scaled(record, fused=True)


class Ternary(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.clamp(-1, 1).round()

    @staticmethod
    def backward(ctx, gradient):
        gradient = gradient.clone()
        gradient[ctx.saved_tensors[0].abs() > 1] = 0
        return gradient


@script
def own_gradient(record):
    return usual(record, loss=lambda m, x, y: F.cross_entropy(m[3](Ternary.apply(4 * m[:2](x))), y))


@torch.library.custom_op("polstore_tests::softer", mutates_args=())
def softer(x: torch.Tensor) -> torch.Tensor:
    return x / 2


softer.register_autograd(lambda _, gradient: gradient / 2)


@script
def operator_written_in_python(record):
    return usual(record, loss=lambda m, x, y: F.cross_entropy(softer(m(x)), y))


def checkpointed(record, reentrant):
    def loss(model, x, y):
        hidden = model[:5](x)
        return F.cross_entropy(checkpoint(model[5:], hidden, use_reentrant=reentrant), y)

    return usual(record, convnet, loss=loss)


@script
def activation_checkpointing(record):
    return checkpointed(record, False)


@script
def reentrant_checkpointing(record):
    return checkpointed(record, True)


@script
def branch_on_a_value(record):
    def loss(model, x, y):
        value = F.cross_entropy(model(x), y)
        return value / 2 if value > 2.25 else value.square()

    return usual(record, loss=loss)


@script
def mixup_from_numpy(record):
    def loss(model, x, y):
        share = np.random.beta(1, 1)
        order = torch.randperm(len(x))
        out = model(share * x + (1 - share) * x[order])
        return share * F.cross_entropy(out, y) + (1 - share) * F.cross_entropy(out, y[order])

    return usual(record, loss=loss)


@script
def a_generator_of_its_own(record):
    own = torch.Generator().manual_seed(1)

    def loss(model, x, y):
        noise = torch.empty_like(x).normal_(generator=own) + torch.rand(x.shape, generator=own)
        return F.cross_entropy(model(x + noise / 10), y)

    return usual(record, loss=loss)


@script
def seeded_anew_at_each_step(record):
    return usual(record, convnet, after=lambda _: torch.manual_seed(1))


class Experts(nn.Module):
    def __init__(self):
        super().__init__()
        self.gate = nn.Linear(64, 3)
        self.experts = nn.ModuleList(nn.Linear(64, 10) for _ in range(3))

    def forward(self, x):
        x, out = x.flatten(1), x.new_zeros(len(x), 10)
        weight, chosen = self.gate(x - 0.3).softmax(1).max(1)
        for index, expert in enumerate(self.experts):
            [rows] = torch.where(chosen == index)
            out.index_add_(0, rows, expert(x[rows]) * weight[rows].view(len(rows), 1))
        return out


@script
def experts(record):
    return usual(record, Experts)


@script
def weights_clipped(record):
    return usual(record, after=lambda m: [p.data.clamp_(-0.1, 0.1) for p in m.parameters()])


@script
def weights_replaced(record):
    def normalise(model):
        model[1].weight.data = F.normalize(model[1].weight.data)

    return usual(record, after=normalise, data=[*loader()])


@script
def noise_on_the_gradients(record):
    return usual(
        record, between=lambda m: [p.grad.add_(torch.randn_like(p) / 99) for p in m.parameters()]
    )


@script
def frozen_teacher(record):
    teacher = convnet().eval().requires_grad_(False)
    weights = torch.rand(10)

    def loss(model, x, y):
        with torch.inference_mode():
            wanted = teacher(x).softmax(1)
        out = model(x)
        return F.cross_entropy(out, wanted.clone()) + F.cross_entropy(out, y, weights)

    return usual(record, loss=loss)


def with_an_average(record, update, *, teaches):
    model = polstore.build(convnet)
    optimizer = sgd(model)
    average = copy.deepcopy(model).eval()
    with record(model, optimizer) as run:
        for x, y in loader():
            optimizer.zero_grad()
            loss = F.cross_entropy(out := model(x), y)
            if teaches:
                loss = loss + F.mse_loss(out, average(x).detach())
            loss.backward()
            optimizer.step()
            with torch.no_grad():
                update(average, model, run.step)
        if not teaches:
            model.load_state_dict(average.state_dict() | dict(model.named_buffers()))
    return run, model


def in_place(average, model, _):
    for ours, theirs in zip(
        average.state_dict().values(), model.state_dict().values(), strict=True
    ):
        if ours.is_floating_point():
            ours.lerp_(theirs, 0.1)


def rebound(average, model, _):
    for ours, theirs in zip(average.parameters(), model.parameters(), strict=True):
        ours.data = 0.9 * ours.data + 0.1 * theirs.data


@script
def mean_teacher(record):
    return with_an_average(record, in_place, teaches=True)


@script
def mean_teacher_through_data(record):
    return with_an_average(record, rebound, teaches=True)


@script
def target_network(record):
    def now_and_then(average, model, step):
        if step % 3 == 0:
            average.load_state_dict(model.state_dict())

    return with_an_average(record, now_and_then, teaches=True)


@script
def average_loaded_at_the_end(record):
    return with_an_average(record, in_place, teaches=False)


@script
def best_weights_loaded_at_the_end(record):
    model = polstore.build(mlp)
    optimizer = sgd(model)
    with record(model, optimizer) as run:
        for x, y in loader(batch_size=25):
            optimizer.zero_grad()
            F.cross_entropy(model(x), y).backward()
            optimizer.step()
            if run.step in (2, 5):
                best = copy.deepcopy(model.state_dict())
        model.load_state_dict(best)
    return run, model


@script
def evaluated_logged_and_saved(record):
    model = polstore.build(convnet)
    history = []
    optimizer = adamw(model)
    total = torch.zeros(())
    schedule = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, patience=0, threshold=0.5)
    with record(model, optimizer) as run:
        for _ in range(3):
            model.train()
            for x, y in loader(batch_size=64):
                optimizer.zero_grad()
                loss = F.cross_entropy(out := model(x), y)
                loss.backward()
                optimizer.step()
                total += loss.detach()
                history.append(((out.argmax(1) == y).sum().item(), out.detach().numpy(), f"{loss}"))
            model.eval()
            with torch.no_grad():
                schedule.step(sum(F.cross_entropy(model(x), y) for x, y in loader()))
            torch.save(
                {"model": model.state_dict(), "optimizer": optimizer.state_dict()}, "last.pt"
            )
    return run, model


def pair():
    critic = nn.Sequential(
        nn.utils.spectral_norm(nn.Linear(64, 16)), nn.LeakyReLU(), nn.Linear(16, 1)
    )
    return nn.ModuleList(
        [critic, nn.Sequential(nn.Linear(4, 16), nn.BatchNorm1d(16), nn.Linear(16, 64))]
    )


def adversarial(record, data, critic_steps):
    critic, maker = models = polstore.build(pair)
    for_critic = adamw(critic)
    for_maker = torch.optim.RMSprop(maker.parameters(), lr=1e-3)
    with record([critic, maker], [for_critic, for_maker]) as run:
        for index, (real, _) in enumerate(data):
            for_critic.zero_grad()
            real, fake = real.flatten(1), maker(torch.randn(len(real), 4))
            between = torch.lerp(real, fake.detach(), torch.rand(len(real), 1)).requires_grad_()
            [slope] = torch.autograd.grad(critic(between).sum(), between, create_graph=True)
            penalty = (slope.norm(dim=1) - 1).square().mean()
            (critic(fake.detach()).mean() - critic(real).mean() + penalty).backward()
            for_critic.step()
            if index % critic_steps == 0:
                for_maker.zero_grad()
                (-critic(fake).mean()).backward()
                for_maker.step()
    assert run.step == 9
    return run, models


@script
def gan_with_a_gradient_penalty(record):
    return adversarial(record, loader(), 1)


@script
def gan_with_several_critic_steps(record):
    return adversarial(record, [*loader()], 3)


class Sam(torch.optim.Optimizer):
    def __init__(self, parameters):
        super().__init__(parameters, {})
        self.base_optimizer = torch.optim.SGD(self.param_groups, lr=0.1, momentum=0.9)
        self.param_groups = self.base_optimizer.param_groups

    @torch.no_grad()
    def climb(self):
        parameters = self.param_groups[0]["params"]
        norm = torch.stack([p.grad.norm() for p in parameters]).norm()
        for p in parameters:
            self.state[p]["before"] = p.data.clone()
            p.add_(p.grad * (0.05 / norm))
        self.zero_grad()

    @torch.no_grad()
    def descend(self):
        for p in self.param_groups[0]["params"]:
            p.data = self.state[p]["before"]
        self.base_optimizer.step()
        self.zero_grad()


@script
def sharpness_aware(record):
    model = polstore.build(convnet)
    optimizer = Sam(model.parameters())
    with record(model, optimizer) as run:
        for x, y in loader():
            F.cross_entropy(model(x), y).backward()
            optimizer.climb()
            F.cross_entropy(model(x), y).backward()
            optimizer.descend()
    return run, model


def with_a_closure(record, make):
    model = polstore.build(mlp)
    optimizer = make(model)
    with record(model, optimizer) as run:
        for x, y in loader():

            def closure(x=x, y=y):
                optimizer.zero_grad()
                (loss := F.cross_entropy(model(x), y)).backward()
                return loss

            optimizer.step(closure)
    return run, model


@script
def closure(record):
    return with_a_closure(record, adamw)


@script
def lbfgs(record):
    return with_a_closure(
        record, lambda m: torch.optim.LBFGS(m.parameters(), 0.1, 3, history_size=3)
    )


class FromScratch:
    def __init__(self, model):
        self.parameters = [*model.parameters()]
        self.trails = [torch.zeros_like(p) for p in self.parameters]
        self.count = 0

    def zero_grad(self):
        for p in self.parameters:
            p.grad = None

    def step(self):
        self.count += 1
        for index, p in enumerate(self.parameters):
            self.trails[index] = 0.9 * self.trails[index] + p.grad
            p.data = p.data - 0.1 / self.count * self.trails[index]


@script
def optimizer_from_scratch(record):
    return usual(record, make=FromScratch)


@script
def a_parameter_outside_the_model(record):
    temperature = torch.ones(1, requires_grad=True)
    return usual(
        record,
        make=lambda m: torch.optim.Adam([*m.parameters(), temperature]),
        loss=lambda m, x, y: F.cross_entropy(m(x) * temperature, y),
    )


class Rows(nn.Module):
    def __init__(self, kind):
        super().__init__()
        self.recurrent = kind(8, 12, 2, batch_first=True, dropout=0.1)
        self.head = nn.Linear(12, 10)
        self.hidden = None

    def forward(self, x):
        out, hidden = self.recurrent(x[:, 0], self.hidden)
        self.hidden = hidden.detach() if torch.is_tensor(hidden) else [h.detach() for h in hidden]
        return self.head(out[:, -1])


@script
def lstm_with_a_hidden_state(record):
    return usual(record, lambda: Rows(nn.LSTM), data=loader(drop_last=True))


@script
def gru_with_a_hidden_state(record):
    return usual(record, lambda: Rows(nn.GRU), data=loader(drop_last=True))


@script
def a_queue_of_old_outputs(record):
    queue = deque([torch.zeros(1, 10)], 3)

    def loss(model, x, y):
        out = model(x)
        value = F.cross_entropy(out, y) + (out @ torch.cat([*queue]).T).logsumexp(1).mean() / 9
        queue.append(out.detach())
        return value

    return usual(record, loss=loss)


@script
def sparse_gradients(record):
    return usual(
        record,
        lambda: nn.Embedding(64 * 17, 10, sparse=True),
        make=lambda m: torch.optim.SparseAdam(m.parameters()),
        loss=lambda m, x, y: F.cross_entropy(
            m((16 * x).long().flatten(1) + 17 * torch.arange(64)).mean(1), y
        ),
    )


@script
def a_sparse_constant(record):
    blur = (torch.eye(64) + torch.eye(64).roll(1, 0)).to_sparse()
    return usual(
        record, loss=lambda m, x, y: F.cross_entropy(m(torch.sparse.mm(blur, x.flatten(1).T).T), y)
    )


@script
def layers_dropped_at_random(record):
    def loss(model, x, y):
        hidden = model[:2](x)
        return F.cross_entropy(model[3](hidden.relu() if random.random() < 0.5 else hidden), y)

    return usual(record, loss=loss)


@script
def channels_last(record):
    return usual(record, lambda: convnet().to(memory_format=torch.channels_last))


@script
def resized_with_a_weight_norm(record):
    def network():
        return nn.Sequential(
            nn.Upsample(scale_factor=2),
            nn.utils.parametrizations.weight_norm(nn.Conv2d(1, 4, 3)),
            nn.Upsample(9, mode="bilinear", align_corners=True),
            nn.Tanh(),
            nn.Upsample(scale_factor=0.5, mode="bicubic"),
            nn.Flatten(),
            nn.Linear(64, 10),
        )

    return usual(record, network)


@script
def pruned_on_the_way(record):
    masks = []

    def prune(model):
        weight = model[1].weight
        masks.append(masks[0] if masks else weight.abs() > weight.abs().median())
        weight.data *= masks[0]

    return usual(record, after=prune)


@script
def evaluated_in_inference_mode(record):
    def evaluate(model):
        with torch.inference_mode():
            return (
                [model(x).argmax(1).tolist() for x, _ in loader()] if next(turns) % 4 == 1 else []
            )

    turns = itertools.count()
    return usual(record, after=evaluate)


@script
def a_loader_that_fills_one_tensor(record):
    model = polstore.build(mlp)
    inputs = torch.zeros(8, 1, 8, 8)
    optimizer = sgd(model)

    def fill(rows):
        return inputs.copy_(torch.stack([x for x, _ in rows])), torch.stack([y for _, y in rows])

    with record(model, optimizer) as run:
        for index, (x, y) in enumerate(loader(batch_size=8, collate_fn=fill)):
            F.cross_entropy(model(x), y).backward()
            if index % 2:
                optimizer.step()
                optimizer.zero_grad()
    return run, model


@script
def a_memory_bank_written_through_data(record):
    bank = torch.randn(2000, 10)
    turns = itertools.count()

    def loss(model, x, y):
        out = model(x)
        return F.cross_entropy(out, y) + (out @ bank.T).logsumexp(1).mean()

    def refresh(_):
        if (turn := next(turns)) % 4 == 3:
            bank.data[100 * turn : 100 * turn + 100] = 3

    return usual(record, loss=loss, after=refresh, data=[*loader()])


@script
def a_hook_on_the_optimizer_added_later(record):
    optimizers = []
    turns = itertools.count()

    def make(model):
        optimizers.append(sgd(model))
        return optimizers[0]

    def add_hook(model):
        def clip(*_):
            nn.utils.clip_grad_norm_(model.parameters(), 0.1)

        if next(turns) == 5:
            optimizers[0].register_step_pre_hook(clip)

    return usual(record, make=make, after=add_hook)


@script
def a_complex_number(record):
    return usual(record, loss=lambda m, x, y: F.cross_entropy((m(x) * 1j).exp().real, y))


@script
def a_teacher_with_padding(record):
    layer = nn.TransformerEncoderLayer(8, 2, 8, batch_first=True)
    teacher = nn.TransformerEncoder(layer, 1).eval().requires_grad_(False)

    def loss(model, x, y):
        padding = (torch.arange(8) > 5).expand(len(x), 8)
        return F.cross_entropy(model(teacher(x[:, 0], src_key_padding_mask=padding)), y)

    return usual(record, loss=loss)


@script
def stochastic_weight_averaging(record):
    model = polstore.build(convnet)
    optimizer = sgd(model)
    average = torch.optim.swa_utils.AveragedModel(convnet())
    with record(model, optimizer) as run:
        for x, y in run.batches(digits(), 24):
            optimizer.zero_grad()
            F.cross_entropy(model(x), y).backward()
            optimizer.step()
            if run.step > 4:
                average.update_parameters(model)
        model.load_state_dict(average.module.state_dict())
    return run, model


def descend(model, gradients=None):
    for at, parameter in enumerate(model.parameters()):
        parameter.data.add_(gradients[at] if gradients else parameter.grad, alpha=-0.1)


@script
def no_optimizer(record):
    model = polstore.build(convnet)
    with record(model) as run:
        for x, y in loader():
            model.zero_grad()
            F.cross_entropy(model(x), y).backward()
            nn.utils.clip_grad_norm_(model.parameters(), 0.25)
            descend(model)
        torch.save(model, "whole.pt")
    assert run.step == 9
    return run, model


@script
def neither_optimizer_nor_loader(record):
    model = polstore.build(mlp)
    (x, y) = digits().tensors
    with record(model) as run:
        while run.step < 9:
            model.zero_grad()
            for rows in torch.randint(200, (2, 12)):
                F.cross_entropy(model(x[rows]), y[rows]).backward()
            for parameter in model.parameters():
                parameter.data = parameter.data - 0.1 * parameter.grad
            with torch.no_grad():
                model(x)
    assert run.step == 9
    return run, model


@script
def neither_optimizer_nor_backward(record):
    model = polstore.build(mlp)
    (x, y) = digits().tensors
    with record(model) as run:
        for _ in range(9):
            descend(model, torch.autograd.grad(F.cross_entropy(model(x), y), model.parameters()))
    assert run.step == 9
    return run, model
