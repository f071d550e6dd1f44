"""log Z as a differentiable function of torch tensors. This needs the extra `ccinfer[torch]`."""

from collections.abc import Hashable, Mapping, Sequence
from functools import reduce
from typing import Any

try:
    import torch
except ImportError as missing:
    raise ImportError('ccinfer.torch needs PyTorch: pip install "ccinfer[torch]"') from missing

from ccinfer.estimator.compiled import CompiledModel, log_gradient

__all__ = ["log_partition"]

_PLAIN_INPUTS = 4  # of `_LogPartition.forward`, between its context and its tensors


def log_partition(
    compiled: CompiledModel,
    log_likelihoods: Mapping[Any, torch.Tensor] | None = None,
    log_parameters: Mapping[Any, torch.Tensor] | None = None,
) -> torch.Tensor:
    """Return log Z for each row, as a tensor that can be differentiated once by both arguments.

    The gradient by a log weight is the posterior of its cell. The sums are done on the CPU in
    double precision, whatever the tensors are.

    Parameters
    ----------
    compiled : CompiledModel
        From `CollapsedCompilationInference.compile`.
    log_likelihoods, log_parameters : dict of tensors, optional
        The logs of what `CompiledModel.log_partition` takes. Minus infinity is allowed.

    Returns
    -------
    Tensor of shape (rows,)
        With the dtype and the device of the arguments. An impossible row is minus infinity, and
        its gradient is zero.

    Examples
    --------
    >>> import torch
    >>> from pgmpy.factors.discrete import TabularCPD
    >>> from pgmpy.models import DiscreteBayesianNetwork
    >>> from ccinfer import CollapsedCompilationInference
    >>> from ccinfer.torch import log_partition
    >>> model = DiscreteBayesianNetwork([("rain", "wet")])
    >>> model.add_cpds(TabularCPD("rain", 2, [[0.8], [0.2]]))
    >>> model.add_cpds(TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]))
    >>> compiled = CollapsedCompilationInference(model).compile({"wet": 1})
    >>> logits = torch.zeros(1, 2, requires_grad=True)
    >>> log_partition(compiled, {"rain": logits}).sum().backward()
    >>> logits.grad.round(decimals=2)
    tensor([[0.3100, 0.6900]])
    """
    if not isinstance(compiled, CompiledModel):
        raise TypeError(
            f"The first argument must be a CompiledModel, not a {type(compiled).__name__}. "
            "Pass CollapsedCompilationInference(model).compile()."
        )
    arguments = [log_likelihoods, log_parameters]
    # Autograd only tracks tensors that are passed on their own, so they are taken out of the
    # dicts. Each is known by the position of its argument and by its name there.
    keys: list[tuple[int, Hashable]] = []
    tensors: list[torch.Tensor] = []
    for position, argument in enumerate(arguments):
        if not isinstance(argument, Mapping):
            continue
        for name, value in argument.items():
            if isinstance(value, torch.Tensor):
                keys.append((position, name))
                tensors.append(value)
    needs_gradient = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    result: torch.Tensor = _LogPartition.apply(compiled, arguments, keys, needs_gradient, *tensors)
    return result


class _LogPartition(torch.autograd.Function):
    """The forward pass finds the gradients too, and the backward pass only scales them."""

    @staticmethod
    def forward(
        context: Any,
        compiled: CompiledModel,
        arguments: Sequence[Any],
        keys: Sequence[tuple[int, Hashable]],
        needs_gradient: bool,
        *tensors: torch.Tensor,
    ) -> torch.Tensor:
        arrays = [dict(given) if isinstance(given, Mapping) else given for given in arguments]
        for (position, name), tensor in zip(keys, tensors, strict=True):
            if tensor.dtype is torch.bfloat16:  # which numpy lacks
                tensor = tensor.float()
            arrays[position][name] = tensor.numpy(force=True)
        log_likelihoods, log_parameters = arrays
        log_totals, gradients = log_gradient(
            compiled, log_likelihoods, log_parameters, needs_gradient=needs_gradient
        )
        context.gradients = [gradients.get(key) for key in keys]
        context.layouts = [(tensor.shape, tensor.dtype, tensor.device) for tensor in tensors]
        dtypes = [tensor.dtype for tensor in tensors if tensor.is_floating_point()]
        dtype = reduce(torch.promote_types, dtypes) if dtypes else torch.get_default_dtype()
        device = tensors[0].device if tensors else None
        return torch.as_tensor(log_totals, dtype=dtype, device=device)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, output_gradient: torch.Tensor) -> "tuple[torch.Tensor | None, ...]":
        row_scales = output_gradient.cpu().double().numpy()[:, None]
        are_wanted = context.needs_input_grad[_PLAIN_INPUTS:]
        results: list[torch.Tensor | None] = [None] * _PLAIN_INPUTS
        for posteriors, (shape, dtype, device), is_wanted in zip(
            context.gradients, context.layouts, are_wanted, strict=True
        ):
            if not is_wanted:
                results.append(None)
                continue
            gradient = row_scales * posteriors
            if gradient.size != shape.numel():  # one array served every row
                gradient = gradient.sum(axis=0)
            results.append(torch.as_tensor(gradient.reshape(shape), dtype=dtype, device=device))
        return tuple(results)
