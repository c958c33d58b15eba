"""What a reviewer asks first about a recorded run. The terminal and the page show the same."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from math import prod
from typing import TypeVar

from msgspec import field

from polstore.errors import Inconclusive, Rejected
from polstore.overview import graphs, losses, modules, oddities, optimizers
from polstore.proof import documents as d
from polstore.proof.reader import Proof
from polstore.replay.notes import Fields
from polstore.standard import settings
from polstore.standard.method import batches_in

T = TypeVar("T")
_MODULE_LINES = 16
_LOSSES_SHOWN = 3


class Overview(Fields, kw_only=True):
    """The lines under each heading, and the learning rate at some steps if it changes."""

    sections: dict[str, list[str]] = field(default_factory=dict)
    rates: list[tuple[int, float]] = field(default_factory=list)


def _trained(recipe: d.Recipe, used: Sequence[d.Graph]) -> set[str]:
    """Return the names of the parameters that some step gives an optimizer a gradient for."""
    found: set[str] = set()
    for optimizer in recipe.optimizers:
        if optimizer.traced:
            found.update(name for group in optimizer.groups for name in group.parameters)
    for graph in used:
        if not graph.traced:
            read = {str(graphs.argument(node, 0)) for node in graph.nodes if node.op == "state"}
            found |= (recipe.trained & read if graph.nodes else recipe.trained) - {*graph.frozen}
        for node in graph.nodes:
            match node.op, node.args:
                case "update", [int(at), list(given), _] if 0 <= at < len(recipe.optimizers):
                    names = (n for group in recipe.optimizers[at].groups for n in group.parameters)
                    found.update(name for name, grad in zip(names, given, strict=False) if grad)
    return found


def _start(proof: Proof, recipe: d.Recipe) -> str:
    """Return what the proof says about where its first weights came from."""
    own = [slot for slot in recipe.tensors if slot.role == "parameter" and not slot.same_as]
    built = [slot for slot in own if any(slot.key in start.outputs for start in proof.starts)]
    otherwise = "come from outside the proof, such as a published model or an unseeded constructor"
    if proof.header.parent:
        otherwise = f"are said to come from the proof {proof.header.parent}"
    elif proof.script:
        otherwise = "are as the script makes or loads them"
    if len(built) == len(own):
        return "All weights are built from the signer's seed."
    if not built:
        return f"The weights {otherwise}."
    values, total = (sum(prod(slot.layout.shape) for slot in slots) for slots in (built, own))
    names = built[0].name
    if len(built) > 1:
        names += f" and {len(built) - 1} more"
    return (
        f"Only {values:,} of {total:,} weights come from the signer's seed: {names}. The rest "
        f"{otherwise}."
    )


def _loss(proof: Proof, steps: Sequence[d.Step]) -> Iterator[str]:
    """Yield the loss's commonest formulas, then notes on autocast, accumulation and clipping."""
    uses = Counter(index for step in steps for index in step.graphs)
    formulas = Counter[str]()
    for index, count in uses.items():
        graph = proof.graphs[index]
        unknown = "not captured, and only in the prover's code" if graph.code else "no single loss"
        formulas[losses.formula(losses.terms_of(graph)) or unknown] += count
    for formula, count in formulas.most_common(_LOSSES_SHOWN):
        yield f"{formula}, {count:,} of {uses.total():,} times" if len(formulas) > 1 else formula
    if len(formulas) > _LOSSES_SHOWN:
        yield f"and {len(formulas) - _LOSSES_SHOWN:,} more"
    usual = [proof.graphs[index] for index, _ in uses.most_common(1)]
    clips = [op for op in steps[0].operations if isinstance(op, d.Clip)]
    notes = [f"under autocast to {kind}" for kind in map(graphs.autocast_in, usual) if kind]
    batches = len(batches_in(steps[0])) // proof.header.ranks
    if batches > 1:
        notes.append(f"{batches} batches in a step")
    clips += [clip for clip in map(graphs.clip_in, usual) if clip]
    for clip in clips:
        measure = "values" if clip.norm == "value" else "a norm"
        notes.append(f"gradients clipped to {measure} of {clip.limit:g}")
    if notes:
        yield "; ".join(notes)


def _types(tensors: Sequence[d.Layout]) -> str:
    return ", ".join(f"{each.dtype}{list(each.shape)}" for each in tensors[:4])


def _data(proof: Proof, steps: Sequence[d.Step]) -> Iterator[str]:
    """Yield lines on how many batches there were, and where they came from."""
    batches = [parts[0].batch for step in steps for parts in batches_in(step)]
    if not batches:
        yield "The steps take no batch."
        return
    yield f"{len(batches):,} batches, the first of {_types(batches[0].tensors)}"
    for index, dataset in enumerate(proof.datasets):
        sources = [b.source for b in batches if b.source and b.source.dataset == index]
        is_seeded = all(isinstance(source, d.Ordered) for source in sources)
        order = "a seeded order" if is_seeded else "the prover's order"
        yield f"{len(sources):,} from a dataset of {dataset.rows} rows, in {order}:"
        yield f"  {dataset.digest}"
    if loaded := sum(bool(batch.loaded) for batch in batches):
        yield f"{loaded:,} from the script's loader, which an audit runs again"
    if loose := sum(not (batch.loaded or batch.source) for batch in batches):
        yield f"{loose:,} as they were fed, in the prover's order and bound to no dataset"
    if not proof.header.keep_data:
        yield "The data is withheld: the proof holds only its digests."


def of(proof: Proof) -> Overview:
    """Return the proof's overview, with what is unusual first, or an empty one without logs."""
    recipe = proof.recipe
    if not (recipe and proof.intervals and proof.has_logs):
        return Overview()
    steps = [step for log in proof.logs() for step in log.steps]
    used = settings.of(recipe, steps)
    trained = _trained(recipe, proof.graphs)
    sections = {
        "unusual": oddities.of(proof, used, steps),
        "model": modules.tree(recipe, proof.hint, trained, _MODULE_LINES),
        "start": [_start(proof, recipe)],
        "loss": [*_loss(proof, steps)],
        "optimizer": optimizers.lines(recipe, used, trained),
        "schedule": optimizers.schedule(used),
        "data": [*_data(proof, steps)],
    }
    filled = {title: lines for title, lines in sections.items() if lines}
    return Overview(sections=filled, rates=optimizers.rates(used))


def unless_malformed(describe: Callable[[], T], otherwise: T) -> T:
    """Return `describe()`, or `otherwise` if that fails on a malformed proof.

    A proof that an audit would refuse can make a description fail in almost any way.
    """
    try:
        return describe()
    except (
        Inconclusive,
        Rejected,
        LookupError,
        TypeError,
        ValueError,
        ArithmeticError,
        RuntimeError,
    ):
        return otherwise
