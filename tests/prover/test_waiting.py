"""What a run says and does while it depends on a store or on other machines."""

import threading

from polstore.prover import side_group
from polstore.prover.writing import background


def test_a_store_that_holds_up_training_is_named(monkeypatch):
    said = []
    released = threading.Event()
    monkeypatch.setattr(background, "PATIENCE", 0.01)
    monkeypatch.setattr(background, "say", lambda text: (said.append(text), released.set()))
    worker = background.Worker("s3://bucket/proofs")
    worker.submit(lambda: released.wait(60), nbytes=1 << 30)
    assert worker.submit(lambda: "written").result() == "written"
    worker.close()
    assert "waited" in said[0] and "s3://bucket/proofs" in said[0]


def test_the_ranks_talk_over_the_interface_that_leads_to_the_first_node():
    assert side_group.interface_toward("127.0.0.1") == "lo"
