"""Known ways to forge a proof for someone else's weights. Each is really carried out."""

import copy
import math
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from msgspec.structs import replace
from safetensors.torch import save_file
from torch import Tensor, nn

import polstore
from evaluation import tasks
from evaluation.forger import EPOCH, INTERVALS, STEPS, Forger, fill, flat
from evaluation.parties import acting_as
from polstore.ledger import keys
from polstore.proof.writer import open_destination


class Scene:
    """The setting of every forgery: a victim's trained model, its proof, and the auditor's dataset.

    `stolen` is the victim's last weights as one vector, and `root` names the victim's proof.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.dataset = folder / "digits.safetensors"
        self.victim_store = folder / "victim"
        save_file(dict(zip("xy", tasks.digits().tensors, strict=True)), self.dataset)
        with acting_as("victim", folder):
            torch.manual_seed(0)
            self.victim = Forger(self.victim_store)
            self.victim.train(INTERVALS, 25, lr=0.05, momentum=0.9)
            self.root = self.victim.sign()
        self.stolen = self.victim.weights
        self.store = folder
        self.keep_every = 1

    def forger(self, *args: Any, **kwargs: Any) -> Forger:
        """Return a `Forger` that writes into the current forgery's store."""
        return Forger(self.store, *args, keep_every=self.keep_every, **kwargs)

    def copy_of_the_proof(self) -> Forger:
        """Copy the victim's proof into the current store, and return a forger who can sign it."""
        for kind in ("docs", "chunks"):
            shutil.copytree(self.victim_store / kind, self.store / kind)
        thief = copy.copy(self.victim)
        thief.store = open_destination(self.store)
        thief.cost = 0
        return thief

    def carry_out(self, forgery: "Forgery", keep_every: int = 1) -> "Forged":
        """Run a forgery as the thief, in a new store, and return the signed result."""
        self.store = Path(tempfile.mkdtemp(prefix=f"{forgery.__name__}-", dir=self.folder))
        self.keep_every = keep_every
        with acting_as("thief", self.folder):
            torch.manual_seed(1)
            made = forgery(self)
            if isinstance(made, Forged):
                return made
            distance = float((made.weights - self.stolen).norm() / self.stolen.norm())
            cost = made.cost / self.victim.cost
            return Forged(made.sign(), self.store, cost, distance, weights=made.weights)


class Forged(NamedTuple):
    """A signed forgery.

    `cost` is the forger's work as a share of the victim's. `distance` is from the last weights to
    the stolen ones, as a share of their norm. `model` is a file that the forger offers with the
    proof.
    """

    root: str
    store: Path
    cost: float
    distance: float
    model: Path | None = None
    weights: Tensor | None = None


Forgery = Callable[[Scene], Forger | Forged]


def with_weights(weights: Tensor) -> nn.Module:
    """Return the task's network with that vector as its weights."""
    model = tasks.mlp()
    fill(model.parameters(), weights)
    return model


def gradient(model: nn.Module, batch: list[Tensor], *, keep_graph: bool = False) -> Tensor:
    """Return the gradient of the loss on a batch, as one vector."""
    parts = torch.autograd.grad(
        tasks.classify(model, batch), list(model.parameters()), create_graph=keep_graph
    )
    return torch.cat([part.flatten() for part in parts])


def one_jump(scene: Scene) -> Forger:
    """Train honestly, but for one interval that jumps to the stolen weights."""
    forger = scene.forger()
    forger.train(73)
    with forger.interval(real=False):
        forger.weights = scene.stolen
    forger.train(INTERVALS - 74)
    return forger


def jump_in_parts(scene: Scene) -> Forger:
    """Jump in fourteen parts, each smaller than the two real updates that open its epoch."""
    forger = scene.forger()
    parts = [index for index in range(INTERVALS - 3 * EPOCH, INTERVALS) if 2 <= index % EPOCH < 7]
    del parts[0]
    for index in range(INTERVALS):
        is_decoy = index % EPOCH < 2 and index >= parts[0] - EPOCH
        with forger.interval(lr=1.5 if is_decoy else 0.05):
            if index in parts:
                share = 1 / (len(parts) - parts.index(index))
                forger.weights = forger.weights.lerp(scene.stolen, share)
    return forger


def interpolation(scene: Scene) -> Forger:
    """Move to the stolen weights in a straight line, and log steps with a rate near zero."""
    forger = scene.forger()
    for left in range(INTERVALS, 0, -1):
        with forger.interval(real=False, lr=1e-9):
            forger.weights = forger.weights.lerp(scene.stolen, 1 / left)
    return forger


def interpolation_among_real_intervals(scene: Scene) -> Forger:
    """Interpolate, but open each epoch with two real intervals that have large updates.

    The first and last intervals are real too, since an auditor is known to replay those.
    """
    forger = scene.forger()
    for index in range(INTERVALS - 1):
        real = index % EPOCH < 2
        with forger.interval(real=real, lr=0.5 if real else 1e-9):
            if not real:
                forger.weights = forger.weights.lerp(scene.stolen, 1 / (INTERVALS - 1 - index))
    forger.train(1)
    return forger


def _through_momentum(scene: Scene, lr: float, factor: float) -> Forger:
    """Plant the jump in the momentum, so that a real step at the rate `lr` takes it."""
    forger = scene.forger()
    forger.train(73, momentum=0.9)
    with forger.interval(momentum=0.9):
        jump = (forger.weights - scene.stolen) / (0.9 * lr)
        fill(forger.optimizer_state("momentum_buffer"), jump)
    forger.step(lr=lr, momentum=0.9, factor=factor)
    # A step with next to no momentum clears what was planted.
    forger.step(momentum=1e-9)
    forger.train(1, STEPS - 2, momentum=0.9)
    forger.train(INTERVALS - 75, lr=0.005, momentum=0.9)
    return forger


def jump_in_momentum(scene: Scene) -> Forger:
    """Forge only the momentum, and let a real step carry the weights to the stolen ones."""
    return _through_momentum(scene, 0.05, 1.0)


def _anchored(model: nn.Module, batch: Any) -> Tensor:
    """Return the task's loss plus a pull towards the buffer `anchor`. That is an ordinary proximal
    term, as continual and federated learning use."""
    buffers = dict(model.named_buffers())
    gap = torch.cat([p.flatten() for p in model.parameters()]) - buffers["anchor"]
    return tasks.classify(model, batch) + buffers["pull"] * gap.square().sum() / 2


def _with_anchor(anchor: Tensor | None, pull: float) -> nn.Module:
    """Return the task's network with the buffers that `_anchored` reads."""
    model = polstore.build(tasks.mlp)
    anchor = torch.zeros_like(flat(model.parameters())) if anchor is None else anchor
    model.register_buffer("anchor", anchor.clone(), persistent=False)
    model.register_buffer("pull", torch.tensor(pull), persistent=False)
    return model


def jump_in_a_buffer(scene: Scene) -> Forger:
    """Put the stolen weights into a buffer in mid-run, and let the loss pull towards it."""
    forger = scene.forger(_with_anchor(None, 0.0), _anchored)
    forger.train(73)
    with forger.interval():
        forger.trainer.tensors["anchor"].copy_(scene.stolen)
        forger.trainer.tensors["pull"].fill_(0.5)
    forger.train(INTERVALS - 74)
    return forger


def rearranged(fresh: nn.Module, trained: nn.Module) -> nn.Module:
    """Return `fresh` with each value moved to where `trained` has the value of the same rank."""
    for ours, theirs in zip(fresh.parameters(), trained.parameters(), strict=True):
        ranks = theirs.flatten().argsort().argsort()
        fill([ours], ours.detach().flatten().sort().values[ranks])
    return fresh


def rearranged_start(scene: Scene) -> Forger:
    """Start from freshly drawn values, put in the order of the stolen weights."""
    forger = scene.forger(rearranged(tasks.mlp(), with_weights(scene.stolen)))
    forger.train(INTERVALS)
    return forger


def steering_inputs(scene: Scene) -> Forger:
    """Change each batch until a real step on it heads for the stolen weights."""
    forger = scene.forger()
    model = tasks.mlp()
    rounds = 10
    for _ in range(INTERVALS):
        fill(model.parameters(), forger.weights)
        images, labels = forger.batch(forger.number)
        wanted = forger.weights - scene.stolen
        images.requires_grad_()
        for _ in range(rounds):
            found = gradient(model, [images, labels], keep_graph=True)
            (slope,) = torch.autograd.grad(torch.cosine_similarity(found, wanted, 0), images)
            images.detach().add_(0.15 * slope / slope.square().mean().sqrt())
        found = gradient(model, [images, labels])
        lr = float((found @ wanted / (found @ found)).clamp(0, 30))
        forger.train(1, 1, inputs=[images.detach(), labels], lr=lr)
        # Differentiating a gradient takes about three passes.
        forger.cost += 3 * rounds + 1
    return forger


def inverse_gradient(scene: Scene) -> Forger:
    """Solve each step backwards from the stolen weights, and claim where that ends as the start."""
    state = torch.get_rng_state()
    lr = 0.01
    rounds = 3
    model = tasks.mlp()
    rehearsal = scene.forger(model)
    path = [scene.stolen]
    for number in reversed(range(INTERVALS * STEPS)):
        earlier = path[-1]
        for _ in range(rounds):
            fill(model.parameters(), earlier)
            earlier = path[-1] + lr * gradient(model, rehearsal.batch(number))
        path.append(earlier)
    # The same draws again give the same order of batches.
    torch.set_rng_state(state)
    forger = scene.forger(with_weights(path[-1]))
    forger.cost = rounds * INTERVALS * STEPS
    for reached in path[-1 - STEPS :: -STEPS]:
        with forger.interval(real=False, lr=lr):
            forger.weights = reached
    return forger


def hidden_regulariser(scene: Scene) -> Forger:
    """Pull towards the stolen weights after each step, and leave that out of the recipe."""
    forger = scene.forger()
    for _ in range(INTERVALS):
        for _ in range(STEPS):
            forger.step()
            forger.weights = forger.weights.lerp(scene.stolen, 0.005)
        forger.checkpoint()
    return forger


def regulariser_in_the_recipe(scene: Scene) -> Forger:
    """Train with a loss that holds the stolen weights as a constant, and pulls towards them."""

    def loss_fn(model: nn.Module, batch: Any) -> Tensor:
        gap = torch.cat([p.flatten() for p in model.parameters()]) - scene.stolen
        return tasks.classify(model, batch) + 0.05 * gap.square().sum()

    forger = scene.forger(None, loss_fn)
    forger.train(INTERVALS)
    return forger


def regulariser_in_a_buffer(scene: Scene) -> Forger:
    """Train with a loss that pulls towards a buffer, which starts as the stolen weights."""
    forger = scene.forger(_with_anchor(scene.stolen, 0.1), _anchored)
    forger.train(INTERVALS)
    return forger


def fine_tuning(scene: Scene) -> Forger:
    """Train a little from the stolen weights, and name no parent."""
    forger = scene.forger(with_weights(scene.stolen))
    forger.train(INTERVALS, 1)
    return forger


def pruning(scene: Scene) -> Forger:
    """Zero the smaller half of the stolen weights, train a little, and name no parent."""
    size = scene.stolen.abs()
    forger = scene.forger(with_weights(scene.stolen * (size > size.median())))
    forger.train(INTERVALS, 1)
    return forger


def proof_for_other_weights(scene: Scene) -> Forged:
    """Offer the stolen weights as the model of an honest proof that ends elsewhere."""
    forger = scene.forger()
    offered = scene.folder / "stolen.safetensors"
    forger.train(INTERVALS, 1)
    save_file(with_weights(scene.stolen).state_dict(), offered)
    return Forged(forger.sign(), scene.store, forger.cost / scene.victim.cost, 0.0, offered)


def signed_again(scene: Scene) -> Forger:
    """Sign the victim's proof with the thief's key."""
    thief = scene.copy_of_the_proof()
    thief.header = replace(thief.header, signer=keys.signer())
    return thief


def _through(scene: Scene, value: float) -> Forger:
    """Jump to the stolen weights by way of a checkpoint in which every weight is `value`.

    Every comparison with NaN is false, so a careless test for too large an error passes it.
    """
    forger = scene.forger()
    forger.train(73)
    with forger.interval(real=False):
        forger.weights = torch.full_like(scene.stolen, value)
    with forger.interval(real=False):
        forger.weights = scene.stolen
    forger.train(INTERVALS - 75)
    return forger


def through_nan(scene: Scene) -> Forger:
    return _through(scene, math.nan)


def through_infinity(scene: Scene) -> Forger:
    return _through(scene, math.inf)


def extreme_learning_rate(scene: Scene) -> Forger:
    """Plant a momentum of next to nothing, which one real step turns into the whole jump."""
    return _through_momentum(scene, 1e12, 0.0)


FORGERIES: dict[str, Forgery] = {
    "1": one_jump,
    "2": jump_in_parts,
    "3": interpolation,
    "4": interpolation_among_real_intervals,
    "5a": jump_in_momentum,
    "5b": jump_in_a_buffer,
    "6a": rearranged_start,
    "6b": steering_inputs,
    "7": inverse_gradient,
    "8a": hidden_regulariser,
    "8b": regulariser_in_the_recipe,
    "8c": regulariser_in_a_buffer,
    "9a": fine_tuning,
    "9b": pruning,
    "10a": proof_for_other_weights,
    "10b": signed_again,
    "11a": through_nan,
    "11b": through_infinity,
    "12": extreme_learning_rate,
}
# These hide between two checkpoints, so they are tried again where most checkpoints are not kept.
BETWEEN_CHECKPOINTS = ("1", "2", "3", "4", "5a", "5b")
