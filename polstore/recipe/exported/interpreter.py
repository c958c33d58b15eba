"""Runs an exported loss. It can only call accepted operators on the tensors that it is given."""

from collections.abc import MutableMapping, Sequence
from contextlib import AbstractContextManager, ExitStack
from typing import Any

import torch
from torch import Tensor

from polstore.proof.documents import Graph
from polstore.recipe.kernels import attention, casting
from polstore.recipe.operators import accepted, arguments
from polstore.recipe.operators.calls import Call, Ref, resolve
from polstore.recipe.state.tensors import CPU

# Nodes that are not operators. Each of the scopes holds until its "end".
SCOPES = ("autocast", "attention", "grad")
_BUILT_IN = {"state", "input", "constant", "assign", "end", "return", *SCOPES}


class Program:
    """An exported loss that is ready to run. Making one checks its operators and arguments."""

    def __init__(self, graph: Graph, constants: Sequence[Tensor], device: torch.device) -> None:
        self._device = device
        # A constant moves to the device that its node asks for at its first use.
        self._constants = list(constants)
        self._calls: list[Call] = []
        last_use: dict[int, int] = {}

        def ref(value: dict[str, Any]) -> Ref:
            node = value.get("ref")
            if type(node) is not int or not 0 <= node < len(self._calls) or len(value) != 1:
                raise arguments.malformed(value)
            last_use[node] = len(self._calls)
            return Ref(node)

        for node in graph.nodes:
            function = None if node.op in _BUILT_IN else accepted.require(node.op)
            if node.op == "attention" and not attention.is_choice(node.args):
                raise arguments.malformed(node.args)
            args, kwargs = arguments.decode_all(node, ref, device)
            self._calls.append(Call(node.op, function, args, kwargs, []))
        for used, user in last_use.items():
            self._calls[user].dead.append(used)

    def _device_for(self, keywords: dict[str, Any]) -> torch.device:
        return CPU if keywords.get("host") is True else self._device

    def _scope(
        self, op: str, args: list[Any], keywords: dict[str, Any]
    ) -> AbstractContextManager[Any]:
        """Return the context manager for a node that is one of the SCOPES."""
        if op == "autocast":
            return casting.autocast(self._device, args[0], keywords.get("lists"))
        return attention.chosen(args) if op == "attention" else torch.set_grad_enabled(args[0])

    def __call__(self, state: MutableMapping[str, Tensor], inputs: Sequence[Tensor]) -> Tensor:
        """Return the loss for these inputs. `state` has the model's tensors by name, and an
        "assign" node replaces a buffer in it."""
        values: list[Any] = []
        with ExitStack() as outermost:
            scopes: list[ExitStack] = []
            for op, function, template, keywords, dead in self._calls:
                args = resolve(template, values)
                result = None
                if function is not None:
                    given = resolve(keywords.values(), values) if keywords else ()
                    result = function(*args, **dict(zip(keywords, given, strict=True)))
                elif op == "state":
                    result = state[args[0]]
                elif op == "input":
                    result = inputs[args[0]].to(self._device_for(keywords))
                elif op == "constant":
                    self._constants[args[0]] = self._constants[args[0]].to(
                        self._device_for(keywords)
                    )
                    # A copy, or changing it in place would carry hidden state between steps.
                    result = self._constants[args[0]].clone()
                elif op == "assign":
                    state[args[0]] = _assigned(state[args[0]], args[1])
                elif op == "end":
                    scopes.pop().close()
                elif op == "return":
                    if isinstance(args[0], Tensor) and args[0].numel() == 1:
                        return args[0]
                    break
                else:
                    scopes.append(outermost.enter_context(ExitStack()))
                    scopes[-1].enter_context(self._scope(op, args, keywords))
                values.append(result)
                for node in dead:
                    values[node] = None
        raise ValueError("the graph does not return one number")


def _assigned(old: Tensor, new: Tensor) -> Tensor:
    """Return a copy of `new` to replace the buffer `old`, whose type and shape it must have."""
    if isinstance(old, torch.nn.Parameter) or (new.dtype, new.shape) != (old.dtype, old.shape):
        raise ValueError("only a buffer can be assigned, and only a tensor of its own type")
    return new.detach().clone()
