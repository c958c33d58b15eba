import pytest

from evaluation.parties import acting_as
from tests.models import train


@pytest.fixture(scope="module")
def prover(tmp_path_factory):
    """Switches to a prover with a fixed key, so that statistical results repeat."""
    folder = tmp_path_factory.mktemp("prover")
    return lambda: acting_as("prover", folder)


@pytest.fixture(scope="module")
def proof(prover, tmp_path_factory):
    """The root and store of an honest run of 14 steps, in 7 intervals."""
    store = tmp_path_factory.mktemp("proof")
    with prover():
        return train(store, every=2)[0], store
