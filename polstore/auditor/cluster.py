"""Spreads an audit's replays over a Ray cluster. Workers read the store themselves."""

import logging
import os
from collections import deque
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any, NamedTuple
from unittest import mock

from msgspec.structs import replace

from polstore import private
from polstore.errors import PolstoreError, Unavailable, UsageError, first_line
from polstore.files.datasets import sources
from polstore.judge.checker import Checker, Terms
from polstore.judge.evidence import Replayed
from polstore.judge.tables import TableReading, rows_of
from polstore.options import Options
from polstore.proof.reader import Proof
from polstore.store.encryption import RunKey
from polstore.store.objects import Store

_RETRIES = 3


class Job(NamedTuple):
    """What a worker needs to open the proof and replay its intervals."""

    location: str
    root: str
    intervals: int
    key: RunKey | None
    options: Options
    reading: TableReading
    terms: Terms


class Done(NamedTuple):
    """A worker's results for one run of intervals, and what it read from the store for them."""

    intervals: list[Replayed]
    fetched: dict[str, int]
    requests: int


# A worker keeps the proof of its current audit open between tasks, under that audit's token.
_opened: dict[bytes, tuple[Store, Checker]] = {}


def _work(token: bytes, job: Job, run: list[int]) -> Done | PolstoreError:
    """Replay one run of consecutive intervals on a worker.

    Our own errors are returned, so that the driver can raise them without Ray's wrapping.
    """
    try:
        if token not in _opened:
            _opened.clear()
            store = Store.open(job.location)
            proof = Proof(store.under(job.key), job.root).up_to(job.intervals)
            own = rows_of(sources.load(job.options.data), job.reading) if job.options.data else None
            _opened[token] = store, Checker(proof, job.options, own, job.terms)
        store, checker = _opened[token]
        intervals = list(checker.check_runs([run]))
    except PolstoreError as error:
        return error
    fetched = store.backend.fetched
    store.backend.fetched = {}
    requests = store.backend.requests
    store.backend.requests = 0
    return Done(intervals, fetched, requests)


@contextmanager
def _connected(address: str) -> Iterator[Any]:
    """Yield the module `ray`, connected to the cluster at `address`.

    "local" or "local:N" starts a cluster on this machine. A connection that exists is used and left
    open.
    """
    os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
    host, _, workers = address.partition(":")
    local = host == "local"
    if local:
        # Without this, Ray listens on the machine's outward address.
        os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"
    try:
        import ray
    except ImportError:
        raise UsageError("--ray needs the package ray. Install polstore's `ray` extra.") from None
    if ray.is_initialized():
        yield ray
        return
    quiet: dict[str, Any] = {"logging_level": logging.ERROR, "log_to_driver": False}
    try:
        if local:
            cpus = int(workers) if workers else None
            # Ray's API server asks cloud metadata services where it runs, even with no dashboard
            # and no usage statistics, and no option keeps it from starting. Tasks do not need it.
            private.require(ray, "ray", "_private.node.Node.start_api_server")
            with mock.patch("ray._private.node.Node.start_api_server"):
                ray.init("local", num_cpus=cpus, _node_ip_address="127.0.0.1", **quiet)
        else:
            ray.init(address, **quiet)
    except (OSError, ValueError, RuntimeError) as error:
        raise Unavailable(f"cannot use the Ray cluster at {address}: {first_line(error)}") from None
    try:
        yield ray
    finally:
        ray.shutdown()


def execute(
    proof: Proof, options: Options, reading: TableReading, terms: Terms, runs: list[list[int]]
) -> Generator[Replayed, None, None]:
    """Replay the runs on Ray. Results come in order, as a single process would give them."""
    recorded = proof.log(0).environment
    backend = proof.store.backend
    given = {"data": options.data, "recipe": options.recipe}
    files = {name: os.path.abspath(file) for name, file in given.items() if file}
    # Ray sets OMP_NUM_THREADS in its workers, which must not pass for the auditor's choice.
    asked = os.environ.get("OMP_NUM_THREADS", "")
    threads = options.threads or (int(asked) if asked.isdigit() else 0) or recorded.threads
    options = replace(options, threads=threads, **files)
    job = Job(
        backend.address, proof.root, proof.intervals, proof.store.run_key, options, reading, terms
    )
    with _connected(options.ray or "local") as ray:
        resources = ray.cluster_resources()
        gpus = options.device.startswith("cuda") or (
            options.device == "auto" and recorded.device == "cuda" and "GPU" in resources
        )
        if gpus and "GPU" not in resources:
            raise UsageError("the Ray cluster has no GPU. Use --device cpu.")
        cpus = min(threads, max(node["Resources"].get("CPU", 0) for node in ray.nodes()))
        remote = ray.remote(num_cpus=cpus, num_gpus=int(gpus), max_retries=_RETRIES, max_calls=0)
        task = remote(_work)
        token = os.urandom(16)
        shared = ray.put(job)
        # Only a few runs are submitted ahead, so that a rejection leaves little work behind.
        # They are not cancelled: Ray aborts the driver if a task ends while it is.
        submitted = (task.remote(token, shared, run) for run in runs)
        pending = deque(islice(submitted, 4 * max(int(resources.get("CPU", 1)), 1)))
        try:
            while pending:
                done = ray.get(pending.popleft())
                if isinstance(done, PolstoreError):
                    raise done
                pending.extend(islice(submitted, 1))
                for key, size in done.fetched.items():
                    backend.count(key, size)
                backend.count_request(done.requests)
                yield from done.intervals
        except ray.exceptions.RayError as error:
            raise Unavailable(
                f"a Ray worker failed, even when retried: {first_line(error)}. Check the cluster's "
                "memory, and that its machines have polstore and can read the store."
            ) from None
