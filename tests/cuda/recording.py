"""Pretend CUDA graphs: a record of the operations that reach torch's dispatcher, to be run again on the same memory.

As in a real capture, a record keeps every Python value that it was made with, and the host may learn nothing from the
device while it is made.
"""

from functools import partial

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map_only


class NotCapturable(RuntimeError):
    pass


def _tensors(values):
    return [leaf for leaf in tree_leaves(values) if isinstance(leaf, Tensor)]


def _check(operation, arguments):
    if torch.Tag.data_dependent_output in operation.tags:
        raise NotCapturable(f"{operation} reads a value on the host")
    has_dynamic_shape = torch.Tag.dynamic_output_shape in operation.tags
    if operation.overloadpacket in (torch.ops.aten.index, torch.ops.aten.index_put, torch.ops.aten.index_put_):
        has_dynamic_shape = any(index.dtype == torch.bool for index in _tensors(arguments[1]))
    if has_dynamic_shape:
        raise NotCapturable(f"{operation} has a shape that depends on data")


def _run_into(results, work):
    for target, value in zip(results, _tensors(work()), strict=True):
        target.copy_(value)


class Record(TorchDispatchMode):
    """While it is entered, it runs and records all operations."""

    def __init__(self):
        super().__init__()
        self.jobs = []
        self._made = []  # the tensors that a real capture would only have allocated

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # which would import torch's compiler

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        options = options or {}
        if torch._C._dispatch_has_kernel_for_dispatch_key(operation.name(), "CompositeImplicitAutograd"):
            with self:
                return operation._op_dk(torch._C.DispatchKey.CompositeImplicitAutograd, *arguments, **options)
        _check(operation, arguments)
        result = operation(*arguments, **options)
        if not (operation.is_view or torch.Tag.inplace_view in operation.tags or "_unsafe_view" in operation.name()):
            arguments, options = tree_map_only(Tensor, Tensor.detach, (arguments, options))
            self._add(partial(operation, *arguments, **options), None if operation._schema.is_mutable else result)
        return result

    def _add(self, work, result):
        results = [tensor.detach() for tensor in _tensors(result)]
        self._made += results
        self.jobs.append(partial(_run_into, results, work) if results else work)

    def as_one_kernel(self, work):
        """Runs and records a stand-in for a kernel, without looking into it."""
        with _disable_current_modes():
            result = work()
            self._add(work, result)
        return result

    def spoil(self):
        """Overwrites all that the recorded run has made, since a real capture computes nothing."""
        for tensor in self._made:
            tensor.fill_(torch.nan if tensor.is_floating_point() else 1)

    def replay(self):
        for job in self.jobs:
            job()
