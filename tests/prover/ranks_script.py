"""One rank of the distributed tests. Runs the named cases, and writes what each gave as JSON."""

import copy
import errno
import json
import os
import signal
import sys
from contextlib import nullcontext, suppress
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

import polstore
from polstore.store import objects
from tests.models import digits, loss_fn


def net():
    return nn.Sequential(
        *(nn.Conv2d(1, 7, 3, padding=1, bias=False), nn.BatchNorm2d(7), nn.Tanh(), nn.Flatten()),
        *(nn.Dropout(0.1), nn.Linear(448, 101), nn.Tanh(), nn.Linear(101, 10)),
    )


def train(store, *, sharded=False, accumulate=1, at_step=lambda run: None, **options):
    torch.manual_seed(0)
    model = inner = polstore.build(net)
    if sharded:
        mesh = init_device_mesh("cpu", (dist.get_world_size(),))
        for module in (model[5], model):
            fully_shard(module, mesh=mesh)
    else:
        model = nn.parallel.DistributedDataParallel(model)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.05, momentum=0.9)
    with polstore.record(store, model, optimizer, loss_fn, every=3, **options) as run:
        for _ in range(run.epoch, 2):
            for index, batch in enumerate(batches := run.batches(digits(), 12), 1):
                last = index % accumulate == 0 or index == len(batches)
                with nullcontext() if last else model.no_sync():
                    (run.loss(batch) / accumulate).backward()
                if last:
                    run.clip_grad_norm_(1.0)
                    optimizer.step()
                    optimizer.zero_grad()
                    at_step(run)
    state = {
        n: t.full_tensor() if hasattr(t, "full_tensor") else t
        for n, t in inner.state_dict().items()
    }
    if dist.get_rank() == 0:
        torch.save(state, f"{store}.pt")
    return run.root


def traced(store, *, accumulate=1, with_loss=False, shares_statistics=False, **options):
    """An unchanged loop, with stock clipping, an average that teaches, and a shared metric."""
    torch.manual_seed(0)
    inner = polstore.build(net)
    average = copy.deepcopy(inner).eval()
    model = nn.parallel.DistributedDataParallel(inner, gradient_as_bucket_view=accumulate > 1)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.05, momentum=0.9)
    given = [loss_fn] if with_loss else []
    with polstore.record(store, model, optimizer, *given, every=3, **options) as run:
        for _ in range(run.epoch, 2):
            for index, (x, y) in enumerate(batches := run.batches(digits(), 12), 1):
                last = index % accumulate == 0 or index == len(batches)
                with nullcontext() if last else model.no_sync():
                    loss = run.loss((x, y)) if with_loss else loss_fn(model, (x, y))
                    if not with_loss and accumulate == 1:
                        loss = loss + (average(x).detach().softmax(1) * loss).mean()
                    (loss / accumulate).backward()
                if last:
                    nn.utils.clip_grad_norm_(model.parameters(), 1.0)
                    optimizer.step()
                    optimizer.zero_grad(set_to_none=accumulate == 1)
                    dist.all_reduce(loss.detach().clone())
                    for ours, theirs in zip(average.parameters(), inner.parameters(), strict=True):
                        ours.data.lerp_(theirs.data, 0.1)
            if shares_statistics:
                dist.all_reduce(inner[1].running_mean)
                inner[1].running_mean /= dist.get_world_size()
    if dist.get_rank() == 0:
        torch.save(inner.state_dict(), f"{store}.pt")
    return run.root


def synchronised(store, **options):
    """Torch allows SyncBatchNorm on GPUs alone. Also returns how far one pass is from a plain batch
    norm over both ranks' rows."""
    torch.manual_seed(0)
    inner = polstore.build(lambda: nn.SyncBatchNorm.convert_sync_batchnorm(net()))
    plain = net()
    rank = dist.get_rank()
    (x, y) = digits()[:24]
    plain.load_state_dict(inner.state_dict())
    inner[4].p = plain[4].p = 0
    loss_fn(plain, (x, y)).backward()
    with mock.patch.object(nn.parallel.DistributedDataParallel, "_passing_sync_batchnorm_handle"):
        model = nn.parallel.DistributedDataParallel(inner)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.05, momentum=0.9)
    gaps = []
    with polstore.record(store, model, optimizer, loss_fn, every=3, **options) as run:
        for _ in range(5):
            optimizer.zero_grad()
            run.loss([x[rank::2].clone(), y[rank::2].clone()]).backward()
            pairs = [
                (a.grad, b.grad)
                for a, b in zip(inner.parameters(), plain.parameters(), strict=True)
            ]
            pairs += zip(inner.buffers(), plain.buffers(), strict=True)
            gaps.append(max(float((a - b).abs().max()) for a, b in pairs))
            optimizer.step()
    return {"root": run.root, "gap": gaps[0]}


def counted(store, **options):
    """Also the bytes of chunks that this rank wrote, and the meetings that each step called."""
    written = []
    meetings = []
    by_step = []
    write = objects.Store._as_stored
    gather = dist.all_gather_object
    objects.Store._as_stored = lambda self, ref, plain: (
        written.append(ref.size or 0) or write(self, ref, plain)
    )
    dist.all_gather_object = lambda *args: meetings.append(1) or gather(*args)

    def count(run):
        run._recorder.checkpoints.wait()
        by_step.append(len(meetings))

    try:
        return {
            "root": train(store, at_step=count, **options),
            "written": sum(written),
            "meetings": by_step,
        }
    finally:
        objects.Store._as_stored = write
        dist.all_gather_object = gather


def resumed(store, **options):
    def interrupt(run):
        if run.step == 4:
            raise KeyboardInterrupt

    with suppress(KeyboardInterrupt):
        train(store, at_step=interrupt, **options)
    return train(store, resume=True, **options)


def failing(store, fail):
    roots = []
    fsync = os.fsync

    def at_step(run):
        if run.step == 4:
            run._recorder.checkpoints.wait()
            roots.append(run.root)
            if dist.get_rank() == 1:
                fail()

    try:
        train(store, sharded=store == "full", at_step=at_step)
    except polstore.Unavailable as error:
        return {"root": roots[0], "error": str(error)}
    finally:
        os.fsync = fsync


def fill_the_disk():
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    os.fsync = full


CASES = {
    "ddp": counted,
    "no_sync": lambda store: train(store, accumulate=2, encrypt=True),
    "resumed": resumed,
    "traced": traced,
    "synchronised": synchronised,
    "traced_statistics": lambda store: traced(store, shares_statistics=True),
    "traced_no_sync": lambda store: traced(store, accumulate=2),
    "traced_clipping": lambda store: traced(store, with_loss=True),
    "portable": lambda store: train(store, portable=True, keep_every=2),
    "portable_no_sync": lambda store: traced(store, accumulate=2, portable=True),
    "portable_synchronised": lambda store: synchronised(store, portable=True)["root"],
    "fsdp": lambda store: counted(store, sharded=True),
    "fsdp_resumed": lambda store: resumed(store, sharded=True),
    "full": lambda store: failing(store, fill_the_disk),
    "dead": lambda store: failing(store, lambda: os.kill(os.getpid(), signal.SIGKILL)),
}

if __name__ == "__main__":
    rank = int(os.environ["RANK"])
    count = int(os.environ["WORLD_SIZE"])
    dist.init_process_group(
        "gloo", f"file://{Path('rendezvous').absolute()}", rank=rank, world_size=count
    )
    for case in sys.argv[1:]:
        Path(f"{case}.{rank}.json").write_text(json.dumps(CASES[case](case)))
    os._exit(0)
