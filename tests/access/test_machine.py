"""A seeded state machine drives a store and its copy against a plain model."""

import os
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from polstore.access import entries
from polstore.access.collect import collect
from polstore.access.health import check
from polstore.access.push import push
from polstore.errors import Unavailable
from polstore.ledger import witnesses
from polstore.proof.reader import Proof
from polstore.store.arrays import lazy
from polstore.store.objects import Store
from tests import objects
from tests.access.faults import failing
from tests.access.proofs import commits, state


def quiet(*_):
    pass


class Stores(RuleBasedStateMachine):
    """The model: for each root, its seed and steps, and for each store, its roots in order."""

    def __init__(self):
        super().__init__()
        self.folder = Path(tempfile.mkdtemp(dir="."))
        self.main, self.copy = self.folder / "main", self.folder / "copy"
        self.content, self.logs = {}, {self.main: []}

    def teardown(self):
        shutil.rmtree(self.folder)

    def _commit(self, seed, length, encrypt):
        steps = range(length)
        for step, root in enumerate(commits(self.main, steps, seed=seed, encrypt=encrypt)):
            self.content[root] = seed, steps[: step + 1]
            self.logs[self.main].append(root)

    @initialize()
    def first_commit(self):
        self._commit(0, 1, False)

    @rule(seed=st.integers(0, 2), length=st.integers(1, 3), encrypt=st.booleans())
    def commit(self, seed, length, encrypt):
        self._commit(seed, length, encrypt)

    @rule(seed=st.integers(0, 2), encrypt=st.booleans(), at=st.integers(0, 45))
    def commit_onto_a_full_disk(self, seed, encrypt, at):
        with suppress(Unavailable), failing(at, under=self.main, lasting=True):
            self._commit(seed, 2, encrypt)

    @rule()
    def push(self):
        push(Store.open(self.main), self.copy, None, quiet, quiet)
        self.logs[self.copy] = list(self.logs[self.main])

    @rule(data=st.data())
    def gc(self, data):
        store = Store.open(data.draw(st.sampled_from(sorted(self.logs))))
        assert collect(store, dry_run=True).objects == collect(store).objects
        assert collect(store).objects == 0

    @precondition(lambda self: self.copy in self.logs)
    @rule(harm=st.sampled_from([objects.alter, objects.remove]), which=st.integers(0, 99))
    def harm_the_copy_and_repair_it(self, harm, which):
        collect(Store.open(self.copy))
        keys = sorted(objects.stored(self.copy))
        harm(self.copy, keys[which % len(keys)])
        health = check(Store.open(self.copy), quiet, read_data=True, copy=Store.open(self.main))
        assert [problem.repaired for problem in health.problems] == [True]

    @invariant()
    def every_acknowledged_root_is_listed_in_order_and_reads_back(self):
        for location, roots in self.logs.items():
            store = Store.open(location)
            witnesses.check_ledger(store.backend)
            assert check(store, quiet).exit_code == 0
            # A commit that failed late may be listed too. Equal roots may be listed once.
            listed = [row["root"] for row in entries.log(store)]
            assert set(roots) <= set(listed)
            in_order = iter(listed)
            assert all(root in in_order for root in dict.fromkeys(roots))
            for root in set(roots):
                proof = Proof(store, root)
                (seed, steps) = self.content[root]
                assert [link.step for link in proof.links] == list(steps)
                arrays = proof.checkpoint(proof.links[-1]).arrays
                found = {key: lazy(proof.store, array).whole() for key, array in arrays.items()}
                assert found == {k: v.tobytes() for k, v in state(steps[-1], seed).items()}


def test_stores_follow_the_model():
    examples = int(os.environ.get("MACHINE_EXAMPLES", 5))
    chosen = settings(
        max_examples=examples,
        stateful_step_count=12,
        derandomize=True,
        database=None,
        deadline=None,
    )
    run_state_machine_as_test(Stores, settings=chosen)
