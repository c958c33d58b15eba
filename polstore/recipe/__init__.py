"""A model and its loss as data, and the lists of what an auditor accepts."""

import torch

from polstore import private

# Every module that records or replays lies above this one.
private.require(
    torch,
    "torch",
    *("_C._current_autograd_node", "_C._current_graph_task_id", "_C._storage_Use_Count"),
    *("_C._autograd._unsafe_set_version_counter", "_C._get_sdp_priority_order"),
    *("_C._push_on_torch_dispatch_stack", "_C._pop_torch_dispatch_stack"),
    *("_C._len_torch_dispatch_stack", "_C._get_dispatch_stack_at", "_C._dispatch_has_kernel"),
    *("_C._dispatch_has_kernel_for_dispatch_key", "_C._get_cudnn_allow_tf32"),
    *("_C._get_deterministic_algorithms_warn_only", "_C._set_deterministic_algorithms"),
    *("_C._get_deterministic_fill_uninitialized_memory", "_C._get_mkldnn_deterministic"),
    *("_ops.OpOverload", "_library.custom_ops.OPDEFS", "utils._pytree.tree_map_only"),
    *("utils._python_dispatch._disable_current_modes", "_validate_sparse_coo_tensor_args"),
    "nn.parallel.DistributedDataParallel._sync_module_buffers",
)
