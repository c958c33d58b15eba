"""Checks a proof's recipe: that it is accepted, that it copies nothing in, and whose it is."""

from collections.abc import Mapping

from polstore.errors import Inconclusive, Rejected
from polstore.judge.description.recipe import Fixed
from polstore.judge.description.tensors import Account, Origin
from polstore.judge.evidence import Holds, How, StartExplained
from polstore.options import Options
from polstore.proof.reader import Proof
from polstore.recipe import checks, code
from polstore.recipe.start import constructor
from polstore.recipe.state.live_model import Model
from polstore.recipe.state.tensors import CPU, read_tensor
from polstore.recipe.trace import intrusion
from polstore.store.arrays import Array

# These stand for the auditor's dataset and for a script's tensors, beside the names of their bases.
DATA = "--data"
SCRIPT = "the script"


class OtherRecipe(Rejected):
    """The recipe is not the one that the auditor required."""


def accepted(proof: Proof, asked: Options) -> Fixed:
    """Return the proof's recipe. Raises unless it can be replayed, and is the one asked for.
    Release 0.2 gave the digest of the recipe's document alone, and that still matches."""
    if asked.recipe_digest not in (None, proof.recipe_digest, proof.tip.recipe):
        raise OtherRecipe(
            f"the proof's recipe is {proof.recipe_digest}, not {asked.recipe_digest}."
        )
    if (recipe := proof.recipe) is None or not proof.intervals:
        raise Inconclusive(
            "there is nothing to replay: the proof holds checkpoints, signed and dated, but no "
            "training steps. The prover adds those with --recipe, --data and --steps."
        )
    checks.check_recipe(recipe, proof.graphs)
    if checks.needs_code(recipe, proof.graphs) and not asked.recipe:
        raise Inconclusive(
            "the recipe was not captured as data, and nothing in a store is ever run. Get the "
            "prover's code, read it, and give it with --recipe FILE.py:NAME."
        )
    checks.check_checkpoint(recipe, proof.checkpoint(proof.links[0]), proof.links[0].step)
    return Fixed(proof.header, recipe, proof.graphs, proof.starts)


def bases_held(fixed: Fixed, constants: Mapping[Array, Account]) -> tuple[str, ...]:
    """Return the names of the auditor's base models whose tensors are constants of a graph."""
    accounts = (constants[array] for graph in fixed.graphs for array in graph.constants)
    names = (each.source for each in accounts if each.origin == Origin.AUDITOR)
    return tuple(name for name in dict.fromkeys(names) if name not in (DATA, SCRIPT))


def no_copying(fixed: Fixed, constants: Mapping[Array, Account]) -> Holds:
    """Raise if a trace could copy an outside tensor into the weights. It may do all else."""

    def is_known(array: Array) -> bool:
        origin, _, source = constants[array]
        return origin == Origin.CHECKPOINT or (origin == Origin.AUDITOR and source != DATA)

    flows = [intrusion.follow(graph) for graph in fixed.graphs if graph.traced]
    if what := intrusion.find(fixed.recipe, flows, is_known):
        raise Inconclusive(
            f"{what} reaches the weights by elementwise operators alone, which is all it "
            "takes to copy in someone else's. If it is a published tensor, such as a mask, "
            "give it with --base. `polstore show --graph` prints the traces."
        )
    return Holds()


def own_code(proof: Proof, fixed: Fixed, explained: StartExplained, reference: str) -> Holds | None:
    """Return `Holds` if the auditor's code, named by `reference`, gives every loss and builds the
    first tensors that the prover made. Otherwise return None."""
    if len(fixed.starts) > 1 or not all(graph.code for graph in fixed.graphs):
        return None
    seeding = (
        constructor.Tracer(fixed.header.signer, fixed.starts[0].nonce) if fixed.starts else None
    )
    ours = Model(code.load(reference, seeding).model).state([]).tensors
    first = proof.checkpoint(proof.links[0]).arrays
    for slot in fixed.recipe.tensors:
        if explained.how.get(slot.key) in (How.SEED, How.FILL, How.LITERAL):
            theirs = read_tensor(proof.store, first[slot.key])
            if slot.key not in ours or ours[slot.key].shape != theirs.shape:
                return None
            built = ours[slot.key].detach().to(CPU, theirs.dtype)
            is_rounded = explained.is_rounded and constructor.is_close(built, theirs)
            if not (built.equal(theirs) or is_rounded):
                return None
    return Holds()
