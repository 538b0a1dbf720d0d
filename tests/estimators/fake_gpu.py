"""A device that torch takes for `meta`, but whose tensors hold numbers, so that whole fits run.

As on a GPU, its tensors mix with no CPU tensor but a scalar, and NumPy cannot read them.
"""

from contextlib import contextmanager

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

DEVICE = torch.device("meta")
_TAKE_CPU_TENSORS = (torch.ops.aten.copy_.default, torch.ops.aten.index.Tensor)


class _Placed(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl
    is_meta = False

    def __new__(cls, held):
        layout = {"strides": held.stride(), "dtype": held.dtype, "device": DEVICE}
        placed = torch.Tensor._make_wrapper_subclass(cls, held.shape, **layout)
        placed.held = held
        return placed

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _run(operation, args, kwargs or {})


def _run(operation, args, kwargs):
    tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor)]
    is_there = any(isinstance(each, _Placed) for each in tensors)
    is_here = any(each.ndim for each in tensors if not isinstance(each, _Placed))
    if is_there and is_here and operation not in _TAKE_CPU_TENSORS:
        raise RuntimeError(f"{operation} got tensors on two devices")
    if device := kwargs.get("device"):
        is_there, kwargs = device == DEVICE, kwargs | {"device": torch.device("cpu")}
    held_args, held_kwargs = tree_map_only(_Placed, lambda each: each.held, (args, kwargs))
    result = operation(*held_args, **held_kwargs)
    if tensors and result is held_args[0]:
        return args[0]
    return tree_map_only(torch.Tensor, _Placed, result) if is_there else result


class _Operations(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return _run(operation, args, kwargs or {})


class _Constructors(TorchFunctionMode):
    """`torch.tensor` would drop the numbers that it is given for `meta`."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function is torch.tensor and (kwargs or {}).get("device") == DEVICE:
            return function(*args, **kwargs | {"device": "cpu"}).to(DEVICE)
        return function(*args, **kwargs or {})


@contextmanager
def fake_gpu():
    with _Constructors(), _Operations():
        yield
