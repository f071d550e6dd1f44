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
    >>> logits = torch.zeros(1, 2, requires_grad=True)
    >>> log_partition(example_inference().compile({"wet": 1}), {"rain": logits}).sum().backward()
    >>> logits.grad.round(decimals=2)
    tensor([[0.3100, 0.6900]])
    """
    if not isinstance(compiled, CompiledModel):
        raise TypeError(
            f"The first argument must be a CompiledModel, not a {type(compiled).__name__}. "
            "Pass CollapsedCompilationInference(model).compile()."
        )
    arguments = [log_likelihoods, log_parameters]
    places = [
        (argument, key)
        for argument, given in enumerate(arguments)
        if isinstance(given, Mapping)
        for key, value in given.items()
        if isinstance(value, torch.Tensor)
    ]
    tensors = [(arguments[argument] or {})[key] for argument, key in places]
    is_needed = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    result: torch.Tensor = _LogPartition.apply(compiled, arguments, places, is_needed, *tensors)
    return result


class _LogPartition(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any,
        compiled: CompiledModel,
        arguments: Sequence[Any],
        places: Sequence[tuple[int, Hashable]],
        is_needed: bool,
        *tensors: torch.Tensor,
    ) -> torch.Tensor:
        arrays = [dict(given) if isinstance(given, Mapping) else given for given in arguments]
        for (argument, key), tensor in zip(places, tensors, strict=True):
            has_numpy_type = tensor.dtype is not torch.bfloat16
            arrays[argument][key] = (tensor if has_numpy_type else tensor.float()).numpy(force=True)
        log_totals, gradients = log_gradient(compiled, arrays[0], arrays[1], is_needed=is_needed)
        context.gradients = [gradients.get(place) for place in places]
        context.kinds = [(tensor.shape, tensor.dtype, tensor.device) for tensor in tensors]
        types = [tensor.dtype for tensor in tensors if tensor.is_floating_point()]
        dtype = reduce(torch.promote_types, types) if types else torch.get_default_dtype()
        return torch.as_tensor(
            log_totals, dtype=dtype, device=tensors[0].device if tensors else None
        )

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, by_row: torch.Tensor) -> "tuple[torch.Tensor | None, ...]":
        factors = by_row.cpu().double().numpy()[:, None]
        found = list[torch.Tensor | None]()
        wanted = context.needs_input_grad[4:]
        for cells, (shape, dtype, device), is_wanted in zip(
            context.gradients, context.kinds, wanted, strict=True
        ):
            if not is_wanted:
                found.append(None)
                continue
            gradient = factors * cells
            if gradient.size != shape.numel():  # one array served every row
                gradient = gradient.sum(axis=0)
            found.append(torch.as_tensor(gradient.reshape(shape), dtype=dtype, device=device))
        return None, None, None, None, *found
