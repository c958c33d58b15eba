"""Whether a recipe, its steps and its checkpoints are ones that an auditor accepts."""

import math
from collections.abc import Sequence
from itertools import zip_longest

from polstore import limits
from polstore.errors import Damaged, Inconclusive
from polstore.proof import documents as d
from polstore.recipe.exported.interpreter import Program
from polstore.recipe.kernels import attention, portable
from polstore.recipe.operators import arguments
from polstore.recipe.state import optimizers
from polstore.recipe.state.tensors import CPU
from polstore.recipe.trace.program import Trace


def needs_code(recipe: d.Recipe, graphs: Sequence[d.Graph]) -> bool:
    """Whether a replay needs the auditor's own copy of the loss function or of an optimizer."""
    return any(graph.code for graph in graphs) or any(
        not (optimizer.traced or optimizer.kind in optimizers.KINDS)
        for optimizer in recipe.optimizers
    )


def _is_traced_state(recipe: d.Recipe, key: str) -> bool:
    """Whether a trace may keep a tensor under that key, beside the model's."""
    if key.startswith(d.CARRIED):
        number = key.removeprefix(d.CARRIED)
        return number.isascii() and number.isdigit() and int(number) < limits.CARRIED_TENSORS
    traced = (f"optimizer/{index}/" for index, each in enumerate(recipe.optimizers) if each.traced)
    return key.startswith(tuple(traced))


def check_trace(recipe: d.Recipe, graph: d.Graph) -> None:
    """Raise Damaged unless the trace is well formed and uses only the recipe's state and
    optimizers. An operator that is not accepted raises Inconclusive."""
    if graph.code or graph.frozen:
        raise Damaged("a trace in the recipe also has code or frozen parameters.")
    trace = Trace(graph, CPU)
    own = {slot.key for slot in recipe.tensors if not slot.same_as}
    for node in graph.nodes:
        key = node.args[0] if node.op in ("state", "assign") else None
        if key is not None and key not in own and not _is_traced_state(recipe, key):
            raise Damaged(f"a trace uses {key[:80]}, which is no part of the training state.")
    declared = {index for index, each in enumerate(recipe.optimizers) if not each.traced}
    if not declared.issuperset(trace.updates):
        raise Damaged("a trace steps an optimizer that the recipe does not declare.")


def check_recipe(recipe: d.Recipe, graphs: Sequence[d.Graph]) -> None:
    """Raise Damaged unless the recipe's tensors, optimizers and graphs fit together.

    An operator that is not accepted, or too many literal numbers, raise Inconclusive.
    """
    own = {slot.name: slot for slot in recipe.tensors if slot.same_as is None}
    parameters = {name for name, slot in own.items() if slot.role == "parameter"}
    if len({slot.name for slot in recipe.tensors}) != len(recipe.tensors):
        raise Damaged("the recipe names a tensor twice.")
    for slot in recipe.tensors:
        if slot.same_as and (slot.same_as not in own or own[slot.same_as].layout != slot.layout):
            raise Damaged(f"the recipe ties {slot.name} to a tensor that is not like it.")
    for optimizer in recipe.optimizers:
        names = [name for group in optimizer.groups for name in group.parameters]
        if not names or not parameters.issuperset(names) or len(set(names)) != len(names):
            raise Damaged(
                "an optimizer in the recipe trains no parameters, unknown ones, or one twice."
            )
    if any(o.traced and o.kind in optimizers.KINDS for o in recipe.optimizers):
        raise Damaged("a traced optimizer in the recipe has the name of one of torch's.")
    for graph in graphs:
        if graph.traced:
            check_trace(recipe, graph)
    losses = [graph for graph in graphs if not graph.traced]
    if len(losses) > limits.GRAPHS:
        raise Damaged(f"the recipe is over the limit of {limits.GRAPHS} graphs.")
    for graph in losses:
        if not parameters.issuperset(graph.frozen) or bool(graph.code) == bool(graph.nodes):
            raise Damaged("a graph in the recipe is empty or freezes unknown parameters.")
        if graph.code and not attention.is_choice(graph.code.attention):
            raise arguments.malformed(graph.code.attention)
        Program(graph, [], CPU)  # Making one checks the graph's operators and arguments.
    nodes = [node for graph in losses for node in graph.nodes]
    constants = [array for graph in losses for array in graph.constants]
    count = arguments.count_literals(nodes, constants)
    arguments.check_literals("the recipe", count, recipe.weights)


def _is_malformed(
    header: d.Header, recipe: d.Recipe, graphs: Sequence[d.Graph], operation: d.Operation
) -> bool:
    """Whether a logged operation names a rank, graph or optimizer that it cannot use, or has a
    seed, batch or settings of the wrong form."""
    match operation:
        case d.Pass() | d.Feed() | d.Traced() if operation.rank >= header.ranks:
            return True
        case d.Pass() | d.Traced() if operation.graph >= len(graphs):
            return True
        case d.Pass():
            unseeded = header.nonce is None
            misseeded = operation.turn > 0 if unseeded else operation.seed is not None
            return graphs[operation.graph].traced or misseeded
        case d.Traced():
            is_seeded = header.nonce is not None and operation.stream <= operation.rank
            return not (graphs[operation.graph].traced and is_seeded)
        case d.Feed():
            return bool(operation.batch.scalars)
        case d.Update() | d.Unscale() if operation.optimizer >= len(recipe.optimizers):
            return True
        case d.Update() | d.Unscale() if recipe.optimizers[operation.optimizer].traced:
            return True
        case d.Update():
            groups = recipe.optimizers[operation.optimizer].groups
            return not 0 < len(operation.settings) <= len(groups)
    return False


def _is_in_order(header: d.Header, step: d.Step) -> bool:
    """Whether a step's operations come in the order that the format requires.

    Passes come first. Then each turn has every rank's batches and trace, and its updates. A step in
    portable arithmetic has only turns.
    """
    turns = [(each.turn, each.rank) for each in step.traces]
    if turns != [divmod(index, header.ranks) for index in range(len(turns))]:
        return False
    in_turns = bool(header.arithmetic)
    if in_turns and (step.zeroed or step.scale is not None):
        return False
    for operation, following in zip_longest(step.operations, step.operations[1:]):
        in_turns |= isinstance(operation, d.Feed | d.Traced)
        if in_turns and not isinstance(operation, d.Feed | d.Traced | d.Update):
            return False
        if isinstance(operation, d.Feed) and not (
            isinstance(following, d.Feed | d.Traced) and following.rank == operation.rank
        ):
            return False
    return len(turns) % header.ranks == 0


def problem_with_step(recipe: d.Recipe, step: d.Step) -> str | None:
    """Return in words why a step is outside the accepted ranges, or None if it is inside."""
    if step.scale is not None and not 0 < step.scale < math.inf:
        return f"the GradScaler's scale is {step.scale}"
    updated = [op.optimizer for op in step.operations if isinstance(op, d.Update)]
    if len(updated) != len(set(updated)) and not step.traces:
        return "an optimizer steps twice on one gradient"
    for operation in step.operations:
        if isinstance(operation, d.Pass) and operation.factor is not None:
            factor = operation.factor / (step.scale or 1)
            if not abs(factor) <= optimizers.LOSS_FACTOR:
                return (
                    f"the loss is multiplied by {factor:g}, above {optimizers.LOSS_FACTOR:g} "
                    "(a GradScaler must be passed as `scaler=`)"
                )
        elif isinstance(operation, d.Clip):
            if operation.limit < 0 or (isinstance(operation.norm, float) and operation.norm < 1):
                return f"gradients are clipped to {operation.limit} in norm {operation.norm}"
        elif isinstance(operation, d.Update):
            optimizer = recipe.optimizers[operation.optimizer]
            if optimizer.kind not in optimizers.KINDS:
                continue
            for group, changed in zip(optimizer.groups, operation.settings, strict=False):
                if problem := optimizers.problem_with(optimizer.kind, group.settings | changed):
                    return problem
    return None


def check_log(
    header: d.Header, recipe: d.Recipe, graphs: Sequence[d.Graph], log: d.Log, first_step: int
) -> None:
    """Raise Damaged if a step of the log is malformed, and Inconclusive if one is not accepted as
    training. Messages number the steps from `first_step`."""
    if header.arithmetic and (kind := portable.unknown_optimizer(recipe.optimizers)):
        raise Inconclusive(f"{kind} has no definition in this polstore's portable arithmetic.")
    for number, step in enumerate(log.steps, first_step):
        malformed = any(_is_malformed(header, recipe, graphs, op) for op in step.operations)
        if malformed or any(not first < end <= len(recipe.tensors) for first, end in step.zeroed):
            raise Damaged(f"step {number} names something that the recipe does not have.")
        if not _is_in_order(header, step):
            raise Damaged(f"step {number} has a batch that no trace takes, or traces out of turn.")
        if not step.passes and not step.traces:
            raise Damaged(f"step {number} has no forward pass, so it is not a training step.")
        if problem := problem_with_step(recipe, step):
            raise Inconclusive(
                f"at step {number}, {problem}. Such a step could do a forger's work, so it is "
                "not accepted as training."
            )


def _fits_parameter(field: str, shape: tuple[int, ...], of_parameter: tuple[int, ...]) -> bool:
    """Whether a stock optimizer's state `field` may have this shape, given its parameter's."""
    if field in ("row_var", "col_var"):
        return math.prod(shape) <= math.prod(of_parameter)
    if field in ("step", "eta", "mu", "mu_product"):
        return shape == ()
    return shape == of_parameter


def check_checkpoint(recipe: d.Recipe, checkpoint: d.Checkpoint, step: int) -> None:
    """Raise Damaged unless the checkpoint holds all the recipe's tensors, and beside them only
    state that its optimizers and traces may keep."""
    rest = dict.fromkeys([*checkpoint.values, *checkpoint.arrays])
    slots = {slot.name: slot for slot in recipe.tensors}
    for slot in recipe.tensors:
        array = checkpoint.arrays.get(slot.key)
        shape = array.shape if array and step < slot.resized else slot.layout.shape
        if array is None or (array.dtype, array.shape) != (slot.layout.dtype, shape):
            raise Damaged(f"the checkpoint at step {step} lacks the recipe's tensor {slot.name}.")
        if slot.same_as and array != checkpoint.arrays.get(slots[slot.same_as].key):
            raise Damaged(
                f"at step {step}, {slot.name} differs from {slot.same_as}, its tied twin."
            )
        del rest[slot.key]
    # None allows any field, for an optimizer that runs as the auditor's own code.
    allowed_fields = {
        (str(index), name): optimizers.KINDS.get(optimizer.kind, (0, None))[1]
        for index, optimizer in enumerate(recipe.optimizers)
        if not optimizer.traced
        for group in optimizer.groups
        for name in group.parameters
    }
    group_prefixes = tuple(
        f"group/{index}/"
        for index, optimizer in enumerate(recipe.optimizers)
        if optimizer.group_state and optimizer.kind not in optimizers.KINDS
    )
    for key in rest:
        is_value = key in checkpoint.values
        if key.startswith(group_prefixes) and not (is_value and key in checkpoint.arrays):
            continue
        if _is_traced_state(recipe, key) and not is_value:
            continue
        index, name, field = d.split_optimizer_key(key)
        fields = allowed_fields.get((index, name), ())
        array = checkpoint.arrays.get(key)
        fits = key.startswith("optimizer/") and (fields is None or field in fields)
        if fits and fields and array:
            fits = _fits_parameter(field, array.shape, checkpoint.arrays[slots[name].key].shape)
        if not fits or (array and is_value):
            raise Damaged(
                f"the checkpoint at step {step} holds {key}, which the recipe has no use for."
            )
    if not checkpoint.values.keys() <= rest.keys():
        raise Damaged(f"the checkpoint at step {step} holds a tensor's name twice.")
