"""Torch's private names are used through one module, which says when one is missing."""

import ast
import re

import pytest

from tests.environment import PROJECT, python


def paths_in(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{each.name}" for each in node.names)
        elif isinstance(node, ast.Attribute | ast.alias):
            yield ast.unparse(node)


def test_no_other_module_reaches_into_torch():
    is_private = re.compile(r"(torch|nn)(\.\w+)*\._[a-zA-Z]").match
    users = {
        file.name
        for folder in ("polstore", "cli")
        for file in (PROJECT / folder).rglob("*.py")
        if any(is_private(path) and ".ops." not in path for path in paths_in(file.read_text()))
    }
    assert users == {"torch_private.py"}


@pytest.mark.slow(unless="_C")
@pytest.mark.parametrize("name", ["_C._storage_Use_Count", "utils._pytree.tree_map_only"])
def test_a_name_that_torch_has_dropped_is_named(name):
    result = python("-c", f"import torch, polstore; del torch.{name}; polstore.record")
    assert "polstore needs" in result.err and name.rpartition(".")[2] in result.err
