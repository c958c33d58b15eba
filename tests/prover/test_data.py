"""Datasets and loaders of every kind, and what a proof can then say of its data."""

import random

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, Dataset, IterableDataset, Subset, TensorDataset

from polstore import UsageError
from tests.models import digits, loss_fn
from tests.prover.loops import logged, loop, start

pytestmark = pytest.mark.filterwarnings("error::polstore.BreakWarning", "ignore:.*fork")


class Transformed(Dataset):
    def __init__(self, transform):
        self.transform = transform

    def __len__(self):
        return len(digits())

    def __getitem__(self, row):
        image, label = digits()[row]
        return self.transform(image), int(label)


class Stream(IterableDataset):
    def __iter__(self):
        rows = list(range(len(digits())))
        random.shuffle(rows)
        return (digits()[row] for row in rows)


def augmented():
    from torchvision.transforms import v2

    return Transformed(v2.Compose([v2.RandomCrop(8, padding=1), v2.RandomHorizontalFlip()]))


def fed(run):
    return [step.passes[0].batch.digest for step in logged(run)[1]]


@pytest.mark.slow
def test_the_users_own_loader_with_workers_and_random_transforms(audit):
    loader = DataLoader(augmented(), 32, shuffle=True, num_workers=2)
    claims = audit(loop(batches=lambda _: loader).root)["claims"]
    assert (claims["data"], claims["order"]) == ("batches", "chosen")


@pytest.mark.slow
def test_random_transforms_do_not_depend_on_the_number_of_workers(audit):
    dataset = augmented()
    runs = [
        loop(batches=lambda run, n=n: run.batches(dataset, 32, num_workers=n), epochs=2)
        for n in (0, 2)
    ]
    assert fed(runs[0]) == fed(runs[1]) and len(set(fed(runs[0]))) == 14
    audit(runs[1].root)
    audit(runs[1].root, strict=True, expect="inconclusive")


@pytest.mark.slow
def test_randomness_from_numpy_is_not_taken_for_a_fixed_dataset(audit):
    dataset = Transformed(lambda image: image * (1 + (np.random.rand() < 0.01)))
    run = loop(batches=lambda run: run.batches(dataset, 32))
    assert not logged(run)[0].datasets
    audit(run.root)


def test_any_dataset_with_fixed_rows_has_the_digest_of_the_same_rows_in_a_file(audit, tmp_path):
    dataset = Subset(Transformed(lambda image: image), range(200))
    run = loop(
        batches=lambda run: run.batches(dataset, 32, num_workers=1, drop_last=True), epochs=2
    )
    np.savez("data.npz", labels=digits().tensors[1], images=digits().tensors[0])
    report = audit(run.root, strict=True, data=str(tmp_path / "data.npz"))
    assert (run.step, report["claims"]["data"]) == (12, "your dataset")


def test_each_epoch_is_every_row_once_in_a_new_order():
    rows = TensorDataset(digits().tensors[0], torch.arange(200))
    seen = []

    def batches(run):
        seen.append([])
        # A new object each time, as the same rows are the same dataset.
        for images, numbers in run.batches(TensorDataset(*rows.tensors), 32):
            seen[-1] += numbers.tolist()
            yield images, numbers

    run = loop(loss=lambda m, b: loss_fn(m, (b[0], b[1] % 10)), batches=batches, epochs=2)
    assert sorted(seen[0]) == sorted(seen[1]) == list(range(200)) and seen[0] != seen[1]
    assert len(logged(run)[0].datasets) == 1


def test_an_epoch_that_is_left_early_is_still_in_the_seeded_order(audit):
    run = loop(
        batches=lambda run: (b for b, _ in zip(run.batches(digits(), 32), range(3), strict=False)),
        epochs=2,
    )
    assert audit(run.root)["claims"]["order"] == "seeded"


def test_an_iterable_dataset(audit):
    run = loop(batches=lambda run: run.batches(Stream(), 32), epochs=2)
    assert run.epoch == 2 and len(set(fed(run))) == 14
    audit(run.root)


def test_dict_batches_with_varying_padding_and_fields_that_are_not_tensors(audit):
    def collate(rows):
        inked = [(image.flatten() * 16).long()[image.flatten() > 0] for image, _ in rows]
        return {
            "tokens": nn.utils.rnn.pad_sequence(inked, batch_first=True),
            "labels": torch.stack([label for _, label in rows]),
            "names": [f"digit {float(image.sum())}" for image, _ in rows],
            "source": None,
        }

    def loss(model, batch):
        mask = (batch["tokens"] > 0).unsqueeze(-1)
        return F.cross_entropy(
            model[1]((model[0](batch["tokens"]) * mask).sum(1) / mask.sum(1)), batch["labels"]
        )

    model = start(lambda: nn.Sequential(nn.Embedding(17, 16, padding_idx=0), nn.Linear(16, 10)))
    run = loop(model, loss=loss, batches=lambda run: run.batches(digits(), 8, collate_fn=collate))
    proof, steps = logged(run)
    assert (
        len({step.passes[0].batch.tensors[0].shape for step in steps}) > 3
        and len(proof.graphs) == 1
    )
    audit(run.root)


def test_a_field_that_steers_the_loss_gets_a_graph_for_each_value(audit):
    def loss(model, batch):
        return loss_fn(model, batch["rows"]) * {"easy": 0.5, "hard": 2.0}[batch["task"]]

    def batches(run):
        return (
            {"rows": b, "task": ("easy", "hard")[run.step % 2]} for b in run.batches(digits(), 32)
        )

    audit(loop(loss=loss, batches=batches).root)


def test_a_batch_is_logged_as_it_was_before_the_loss_changed_it(audit):
    audit(loop(loss=lambda m, b: loss_fn(m, (b[0].mul_(2), b[1]))).root, strict=True)


def test_a_batch_with_no_tensors(audit):
    run = loop(
        loss=lambda m, _: m(torch.randn(4, 64)).square().mean(), batches=lambda _: [None] * 5
    )
    audit(run.root)


def test_batches_changed_outside_the_loss_are_stored_and_the_prover_is_told(audit, capsys):
    run = loop(batches=lambda run: ((x * 2, y) for x, y in run.batches(digits(), 32)))
    assert "not bound to the dataset" in capsys.readouterr().err
    assert audit(run.root)["claims"]["data"] == "batches"


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((digits(), 0), {}, "batch_size must be"),
        ((digits(), 8), {"shuffle": False}, "chooses the order itself"),
        ((DataLoader(digits()), 8), {}, "loader.dataset"),
        (([], 8), {}, "empty"),
    ],
)
def test_wrong_arguments_to_batches(arguments, options, message):
    with pytest.raises(UsageError, match=message):
        loop(batches=lambda run: run.batches(*arguments, **options))
