"""`run.batches(loader)` keeps what a loader does, and makes each batch follow from seeds."""

import random
from itertools import islice

import numpy as np
import pytest
import torch
from accelerate import Accelerator
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import (
    DataLoader,
    Dataset,
    DistributedSampler,
    IterableDataset,
    WeightedRandomSampler,
)
from transformers.trainer_pt_utils import LengthGroupedSampler

import polstore
from polstore.prover.loading import makers, marks
from tests.models import digits, loss_fn, sgd
from tests.prover.loops import logged, start

pytestmark = pytest.mark.filterwarnings("error::polstore.BreakWarning")
EPOCH = makers.Epoch(("signer", 7), loader=0, number=3, rank=0)


class Noisy(Dataset):
    """It draws from every default generator, and from one of its own."""

    def __init__(self):
        self.rows = digits()
        self.own = np.random.default_rng()

    def __len__(self):
        return len(self.rows)

    def __getitem__(self, row):
        image, label = self.rows[row]
        noise = random.random() + np.random.rand() + self.own.random() + torch.rand(image.shape)
        return image + 0.01 * noise, label


class Stream(IterableDataset):
    def __iter__(self):
        rows = Noisy()
        rows.own = np.random
        worker = torch.utils.data.get_worker_info()
        order = random.sample(range(len(rows)), len(rows))
        return (rows[row] for row in (order[worker.id :: worker.num_workers] if worker else order))


def ragged(samples):
    inked = [image[image > 0.5] for image, _ in samples]
    names = [f"a {label}" for _, label in samples]
    return {
        "padded": pad_sequence(inked).T,
        "each": [{"ink": ink} for ink in inked],
        "names": names,
    }


def get_batch():
    images, labels = digits().tensors
    rows = torch.randint(len(labels), (32,))
    return images[rows], labels[rows]


class Cursor:
    """Keeps its own place, as many loaders of tokens do."""

    at = 0

    def next_batch(self):
        self.at = (self.at + 32) % 160
        return [column[self.at : self.at + 32] for column in digits().tensors]


LOADERS = {
    "shuffled": lambda **more: DataLoader(Noisy(), 32, shuffle=True, **more),
    "own generator": lambda **more: DataLoader(
        Noisy(), 32, shuffle=True, generator=torch.Generator(), **more
    ),
    "weighted": lambda **more: DataLoader(
        Noisy(), 32, sampler=WeightedRandomSampler(torch.arange(200.0), 200), **more
    ),
    "by length": lambda **more: DataLoader(
        Noisy(), 32, sampler=LengthGroupedSampler(32, lengths=[*range(200)]), **more
    ),
    "distributed": lambda **more: DataLoader(
        Noisy(), 16, sampler=DistributedSampler(Noisy(), 2, 1), **more
    ),
    "ragged": lambda **more: DataLoader(Noisy(), 32, shuffle=True, collate_fn=ragged, **more),
    "stream": lambda **more: DataLoader(Stream(), 32, **more),
    "accelerate": lambda **more: Accelerator(cpu=True).prepare(LOADERS["shuffled"](**more)),
    "function": lambda **_: get_batch,
    "function for an epoch": lambda **more: lambda: LOADERS["shuffled"](**more),
    "generator": lambda **_: lambda: (get_batch() for _ in range(7)),
}


def made(loader, epoch=EPOCH, first=0):
    return [own for _, own in islice(makers.adopt(loader).batches(epoch, first), 7 - first)]


@pytest.mark.parametrize("kind", LOADERS)
def test_a_batch_depends_on_its_seeds_and_place_and_not_on_workers_or_earlier_draws(kind):
    loader = LOADERS[kind]()
    before = torch.get_rng_state()
    whole = made(loader)
    assert len(whole) == 7 and torch.get_rng_state().equal(before)
    random.random(), np.random.rand(), torch.rand(1)
    assert made(loader, first=4) == whole[4:] == made(LOADERS[kind](num_workers=2))[4:]
    for other in (EPOCH._replace(number=4), EPOCH._replace(origin=("another", 7))):
        labels = [own[-1] for own in made(loader, other)]
        assert labels != [own[-1] for own in whole]


def test_a_function_that_keeps_its_own_place_loses_no_batch_and_is_called_from_the_start():
    cursor = Cursor()
    plain = [marks.marked(cursor.next_batch())[1] for _ in range(7)]
    assert made(Cursor().next_batch) == plain and made(Cursor().next_batch, first=3) == plain[3:]


def test_the_sampler_still_decides_which_rows_come():
    def rows(sampler, epoch=EPOCH):
        batches = makers.adopt(DataLoader(range(200), 20, sampler=sampler)).batches(epoch, 0)
        return torch.cat([batch for batch, _ in batches]).tolist()

    assert rows(None) == [*range(200)]
    assert {*rows(WeightedRandomSampler([0] * 190 + [1] * 10, 200))} == {*range(190, 200)}
    shares = [rows(DistributedSampler(range(200), 2, r), EPOCH._replace(rank=r)) for r in (0, 1)]
    assert sorted(shares[0] + shares[1]) == [*range(200)] and shares[0] != sorted(shares[0])


def test_a_loop_sees_the_loaders_own_attributes_and_batches(audit):
    model = start()
    loader = LOADERS["ragged"]()
    with polstore.record("proofs", model, sgd(model)) as run:
        batches = run.batches(loader)
        assert (len(batches), batches.dataset, batches.batch_size) == (7, loader.dataset, 32)
        first = next(iter(batches))
        assert len(first["each"]) == 32 and first["names"][0].startswith("a ")
        with pytest.raises(polstore.UsageError, match="also give the batch_size"):
            run.batches(digits())


def ahead(batches):
    """Copies the next batch before the loop gets this one, as a prefetcher for a GPU does."""
    waiting = None
    for batch in batches:
        ready = waiting
        waiting = [tensor.clone() for tensor in batch]
        if ready:
            yield ready
    if waiting:
        yield waiting


class Interrupted(Exception):
    pass


def train(store, kind, wrap, loss, stop_at=None):
    model = start()
    loader = LOADERS[kind]()
    optimizer = sgd(model)
    with polstore.record(store, model, optimizer, loss, every=3, resume=True) as run:
        for _ in range(run.epoch, 1 if kind == "function" else 2):
            for batch in wrap(run.batches(loader)):
                if run.step == stop_at:
                    raise Interrupted
                if run.step == 14:
                    break
                optimizer.zero_grad()
                (run.loss(batch) if loss else loss_fn(model, batch)).backward()
                optimizer.step()
    return run, torch.nn.utils.parameters_to_vector(model.parameters())


@pytest.mark.slow(unless="shuffled-ahead-None-8|stream-iter-loss_fn-11")
@pytest.mark.parametrize("stop_at", [5, 8, 11])
@pytest.mark.parametrize("loss", [None, loss_fn])
@pytest.mark.parametrize("wrap", [iter, ahead])
@pytest.mark.parametrize("kind", ["shuffled", "stream", "accelerate", "function"])
def test_resuming_is_exact_also_if_the_loop_fetches_ahead(audit, kind, wrap, loss, stop_at):
    whole, weights = train("whole", kind, wrap, loss)
    with pytest.raises(Interrupted):
        train("proofs", kind, wrap, loss, stop_at)
    resumed, again = train("proofs", kind, wrap, loss)
    assert resumed.step == whole.step == 14 and again.equal(weights)
    assert audit(resumed.root)["assurance"] == "replayable"


def test_a_copy_of_a_datasets_batch_that_is_made_ahead_keeps_its_place(audit, dataset):
    model = start()
    optimizer = sgd(model)
    with polstore.record("proofs", model, optimizer, every=3) as run:
        for batch in ahead(run.batches(digits(), 32)):
            optimizer.zero_grad()
            loss_fn(model, batch).backward()
            optimizer.step()
    assert audit(run.root, data=dataset)["assurance"] == "complete"


def test_a_fetch_between_the_forward_and_the_backward_pass_ends_no_step(audit):
    model = start()
    optimizer = sgd(model)
    with polstore.record("proofs", model, optimizer, every=3) as run:
        batches = iter(run.batches(get_batch))
        batch = next(batches)
        for _ in range(7):
            loss = loss_fn(model, batch)
            batch = next(batches)
            loss.backward()
            optimizer.step()
            optimizer.zero_grad()
    proof, steps = logged(run)
    assert [len(step.fed) for step in steps] == [1] * 7
    assert not any("carried" in key for key in proof.checkpoint(proof.links[1]).arrays)
    audit(run.root)


def test_a_large_tensors_mark_shows_a_change_anywhere_and_survives_a_copy():
    images = torch.rand(3, 3, 224, 225)
    assert marks.mark(images) == marks.mark(images.contiguous(memory_format=torch.channels_last))
    others = [images.flip(3), images.flip(0), images.view(9, 224, 225)]
    for place in (0, 12_345, -1):
        others.append(images.clone())
        others[-1].view(-1)[place] += 1e-6
    assert len({*map(marks.mark, [images, *others])}) == 7
