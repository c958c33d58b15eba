"""A GPU's own kernels have stand-ins. Each is called by its schema, and held to autograd."""

import pytest
import torch
import torch.nn.functional as F
from torch.utils._python_dispatch import TorchDispatchMode

from polstore.proof import documents as d
from polstore.recipe.trace import neutral
from polstore.recipe.trace.program import function_for


def call(name, **given):
    """Arguments that only the GPU's kernel needs are left as None."""
    arguments = getattr(torch.ops.aten, name).default._schema.arguments
    assert given.keys() <= {each.name for each in arguments}
    args = [given.get(each.name) for each in arguments if not each.kwarg_only]
    kwargs = {
        each.name: given[each.name] for each in arguments if each.kwarg_only and each.name in given
    }
    with torch.no_grad():
        return neutral.FUNCTIONS[f"aten.{name}.default"](*args, **kwargs)


def leaves(*shapes):
    torch.manual_seed(0)
    return [torch.randn(shape, requires_grad=True) for shape in shapes]


def assert_like(ours, out, backward, inputs):
    gradient = torch.randn_like(out)
    torch.testing.assert_close(ours, out.detach())
    wanted = torch.autograd.grad(out, inputs, gradient)
    torch.testing.assert_close([*backward(gradient)][: len(inputs)], [*wanted])


def test_batch_norm():
    x, weight, bias = inputs = leaves((4, 3, 5, 5), 3, 3)
    ours, theirs = ({"running_mean": torch.zeros(3), "running_var": torch.ones(3)} for _ in "ab")
    shared = {"input": x, "weight": weight, "epsilon": 1e-5, **ours}
    out, mean, scale, _ = call(
        "cudnn_batch_norm", **shared, bias=bias, training=True, exponential_average_factor=0.1
    )
    assert_like(
        out,
        F.batch_norm(x, *theirs.values(), weight, bias, True),
        lambda g: call(
            "cudnn_batch_norm_backward", **shared, grad_output=g, save_mean=mean, save_var=scale
        ),
        inputs,
    )
    torch.testing.assert_close(ours, theirs)


@pytest.mark.parametrize("kind", ["flash", "efficient", "cudnn"])
@pytest.mark.parametrize("causal", [False, True])
def test_attention(kind, causal):
    query, key, value = inputs = leaves(*[(2, 2, 5, 4)] * 3)
    name = f"_scaled_dot_product_{kind}_attention"
    bias = None
    shared = {
        "query": query,
        "key": key,
        "value": value,
        "dropout_p": 0.0,
        "is_causal": causal,
        "scale": 0.3,
    }
    if kind != "flash" and not causal:
        shared["attn_bias"] = bias = torch.randn(2, 2, 5, 5)
    assert_like(
        call(name, **shared)[0],
        F.scaled_dot_product_attention(query, key, value, bias, is_causal=causal, scale=0.3),
        lambda g: call(
            f"{name}_backward", **shared, **{"grad_out" + "_" * (kind == "efficient"): g}
        ),
        inputs,
    )
    with pytest.raises(ValueError, match="no other device can draw"):
        call(name, **shared | {"dropout_p": 0.1})


@pytest.mark.skipif(torch.__version__ < "2.9", reason="this torch has no such kernel for CUDA")
def test_rms_norm():
    x, weight = inputs = leaves((2, 3, 4), 4)
    shared = {"input": x, "normalized_shape": [4], "weight": weight}
    out, scale = call("_fused_rms_norm", **shared, eps=1e-5)
    assert_like(
        out,
        F.rms_norm(x, [4], weight, 1e-5),
        lambda g: call("_fused_rms_norm_backward", **shared, grad_out=g, rstd=scale),
        inputs,
    )


def test_lstm_cell():
    gates, cell, bias = inputs = leaves((2, 12), (2, 3), 12)
    given = {"input_gates": gates, "hidden_gates": torch.zeros(2, 12), "cx": cell}
    hidden, after, saved = call(
        "_thnn_fused_lstm_cell", **given, input_bias=bias, hidden_bias=0 * bias
    )
    wanted = torch.lstm_cell(
        gates, (torch.zeros(2, 3), cell), torch.eye(12), torch.zeros(12, 3), bias
    )
    shared = {"cx": cell, "cy": after, "workspace": saved, "has_bias": True}
    assert_like(
        hidden + after,
        sum(wanted),
        lambda g: call("_thnn_fused_lstm_cell_backward_impl", grad_hy=g, grad_cy=g, **shared),
        inputs,
    )


def test_gru_cell():
    gates, bias, hidden = leaves((2, 9), 9, (2, 3))
    out, saved = call(
        "_thnn_fused_gru_cell",
        input_gates=gates,
        hidden_gates=torch.zeros(2, 9),
        hx=hidden,
        input_bias=0 * bias,
        hidden_bias=bias,
    )

    def backward(gradient):
        results = call(
            "_thnn_fused_gru_cell_backward", grad_hy=gradient, workspace=saved, has_bias=True
        )
        return results[0], results[4], results[2]

    wanted = torch.gru_cell(gates, hidden, torch.eye(9), torch.zeros(9, 3), torch.zeros(9), bias)
    assert_like(out, wanted, backward, [gates, bias, hidden])


def test_a_view_that_only_the_provers_layout_allowed():
    turned = torch.arange(6).view(2, 3).T
    assert function_for(d.Node("aten.view.default"), 0)(turned, [6]).tolist() == [0, 3, 1, 4, 2, 5]


def test_flash_attention_on_rows_of_several_lengths():
    query, key, value = inputs = leaves(*[(8, 2, 4)] * 3)
    ends = torch.tensor([0, 3, 8], dtype=torch.int32)
    shared = {"query": query, "key": key, "value": value, "cum_seq_q": ends, "cum_seq_k": ends}
    shared |= {"dropout_p": 0.0, "is_causal": True}
    rows = (
        F.scaled_dot_product_attention(*(x[a:b].transpose(0, 1) for x in inputs), is_causal=True)
        for a, b in ((0, 3), (3, 8))
    )
    assert_like(
        call("_flash_attention_forward", **shared)[0],
        torch.cat([row.transpose(0, 1) for row in rows]),
        lambda g: call("_flash_attention_backward", **shared, grad_out=g),
        inputs,
    )


def test_grid_sampler_ctc_loss_and_scaled_product():
    images, grid = inputs = leaves((2, 3, 4, 4), (2, 5, 5, 2))
    assert_like(
        call("cudnn_grid_sampler", self=images, grid=grid),
        F.grid_sample(images, grid, align_corners=True),
        lambda g: call("cudnn_grid_sampler_backward", self=images, grid=grid, grad_output=g),
        inputs,
    )
    log_probs = leaves((6, 2, 4))[0].log_softmax(2)
    targets = torch.tensor([1, 2, 3]).int()
    lengths = {"input_lengths": [6, 6], "target_lengths": [1, 2], "blank": 0}
    losses, gradient = call(
        "_cudnn_ctc_loss", log_probs=log_probs, targets=targets, **lengths, zero_infinity=False
    )
    wanted = F.ctc_loss(log_probs, targets.long(), **lengths, reduction="none")
    assert_like(losses, wanted, lambda g: [gradient * g[None, :, None]], [log_probs])
    a, b = (each.detach().to(torch.float8_e4m3fn) for each in leaves((16, 32), (16, 32)))
    given = a, b.T, torch.tensor(0.5), torch.tensor(3.0)
    torch.testing.assert_close(
        neutral.STAND_INS["_scaled_mm"](*given, None, None, torch.float32),
        torch._scaled_mm(*given, out_dtype=torch.float32),
    )


def test_miopens_batch_norm():
    x, weight, bias = inputs = leaves((4, 3, 5, 5), 3, 3)
    shared = {"input": x, "weight": weight, "epsilon": 1e-5}
    out, mean, scale = call(
        "miopen_batch_norm", **shared, bias=bias, training=True, exponential_average_factor=0.1
    )
    saved = {"save_mean": mean, "save_var": scale}
    assert_like(
        out,
        F.batch_norm(x, None, None, weight, bias, True),
        lambda g: call("miopen_batch_norm_backward", **shared, **saved, grad_output=g),
        inputs,
    )


def test_half_precision_that_a_gpu_widens_in_one_kernel():
    def run(name, *args):
        return function_for(d.Node(f"aten.{name}"), 0)(*args)

    x, y = (each.detach().half() for each in leaves((4, 4), (4, 4)))
    out = run("_softmax.default", x, 1, True)
    assert out.equal(x.float().softmax(1))
    assert run("_softmax_backward_data.default", out, out, 1, torch.float16).dtype == torch.float16
    assert run("mm.dtype", x, y, torch.float32).equal(x.float() @ y.float())


class Calls(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.made = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        self.made.append((func.__name__.partition(".")[0], args, kwargs or {}, result))
        return result


@pytest.mark.parametrize("bias", [True, False])
def test_a_cpus_own_kernels_have_stand_ins_that_give_what_they_give(bias):
    lstm = torch.nn.LSTM(4, 4, bias=bias, bidirectional=True)
    [x] = leaves((5, 2, 4))
    with Calls() as calls:
        heads = lstm(x)[0].unflatten(2, (2, 4))
        F.scaled_dot_product_attention(
            heads, heads, heads, is_causal=True
        ).square().sum().backward()
    met = [each for each in calls.made if each[0] in neutral.OF_A_CPU]
    assert {name for name, *_ in met} == {*neutral.OF_A_CPU}
    for name, args, kwargs, results in met:
        with torch.no_grad():
            given = neutral.OF_A_CPU[name](*args, **kwargs)
        for place, (ours, theirs) in enumerate(zip(given, results, strict=True)):
            is_a_bias = name == "mkldnn_rnn_layer_backward" and place in (3, 4)
            if ours is not None and (bias or not is_a_bias):
                torch.testing.assert_close(ours, theirs)
