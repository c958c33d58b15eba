import pytest
import torch

from polstore import UsageError
from tests.environment import python
from tests.models import convnet, mlp, train
from tests.prover import resumable
from tests.prover.loops import loop, start


def interrupt():
    raise KeyboardInterrupt


@pytest.mark.slow
def test_a_killed_run_goes_on_mid_epoch_to_the_root_of_one_that_never_stopped(audit):
    assert python("-m", "tests.prover.resumable", "proofs", 17, "tensors").code == -9
    root, began = resumable.train("proofs", None, "tensors", None)
    assert began in (12, 16)
    assert root == resumable.train("unbroken", None, "tensors", None)[0]
    assert audit(root, strict=True)["final"]


@pytest.mark.slow(unless="augmented")
@pytest.mark.parametrize(
    ("kind", "stops", "last_start"), [("augmented", (6, 12), 8), ("stream", (9,), 7)]
)
def test_random_data_goes_on_as_it_would_have(audit, kind, stops, last_start):
    for stop in stops:
        with pytest.raises(KeyboardInterrupt):
            resumable.train("proofs", stop, kind, interrupt)
    root, began = resumable.train("proofs", None, kind, None)
    assert (root, began) == (resumable.train("unbroken", None, kind, None)[0], last_start)
    audit(root)


def test_a_finished_run_stays_as_it_is_or_trains_on(audit, cli):
    root, model = train("proofs", resume=True, encrypt=True)
    again, restored = train("proofs", resume=True, encrypt=True, seed=1)
    assert again == root and all(map(torch.equal, model.parameters(), restored.parameters()))
    assert len(cli("log", "--store", "proofs", "--json").json) == 4


def test_resuming_says_so_and_names_the_settings_that_it_overrides(capsys):
    loop(resume=True)
    assert "resuming" not in capsys.readouterr().err
    model = start()
    loop(model, torch.optim.SGD(model.parameters(), lr=0.01, momentum=0.9), resume=True)
    said = capsys.readouterr().err
    assert "at step 7, where it had ended" in said and "replace lr=0.01. " in said


def test_a_finished_run_can_be_given_more_epochs(audit):
    train("proofs", resume=True, epochs=1)
    assert audit(train("proofs", resume=True, epochs=2)[0], strict=True)["step"] == 14


@pytest.mark.parametrize(
    ("factory", "options", "message"),
    [
        (convnet, {}, "another model"),
        (mlp, {"encrypt": True}, "encrypt=False"),
        (mlp, {"state": torch.nn.ReLU()}, "Pass the same"),
    ],
)
def test_resuming_something_else_is_refused(factory, options, message):
    train("proofs", epochs=1)
    with pytest.raises(UsageError, match=message):
        train("proofs", factory, resume=True, **options)
