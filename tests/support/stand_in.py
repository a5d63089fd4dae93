"""A stand-in for a GPU and for NCCL, which holds the code to their rules without having them.

Its tensors lie in CPU memory, and their storage is marked with the device that they claim.
"""

import contextlib
import os
import types
from unittest import mock

import torch
import torch._dynamo  # it must not first be imported among the mocks
import torch.distributed as dist
from torch._C import _functorch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

CPU = torch.device("cpu")
# These take host tensors beside the device's: as the source, or as indices.
MIXES = ("copy_", "index", "index_put_", "_index_put_impl_", "index_put", "set_")


def tensors_in(values):
    """Those in nested lists. With torch's `tree_leaves`, each call takes a third longer."""
    for own in values:
        if isinstance(own, torch.Tensor):
            yield own
        elif isinstance(own, list | tuple):
            yield from tensors_in(own)


def storage_of(tensor):
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    with torch._C.DisableTorchFunction():
        if tensor.layout == torch.sparse_coo:
            tensor = tensor._values()
        elif tensor.layout != torch.strided:
            tensor = tensor.values()
        return tensor.untyped_storage()


def place_of(tensor):
    return getattr(storage_of(tensor), "claims", CPU)


def put(tensor, device):
    if device.type == "mps" and (tensor.dtype == torch.float64 or tensor.is_sparse_csr):
        raise TypeError(f"MPS has no {tensor.dtype} tensor of {tensor.layout}")
    storage_of(tensor).claims = device
    return tensor


class Operators(TorchDispatchMode):
    """Results lie where their inputs do, and inputs must lie together."""

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # nothing is compiled here, and torch's wrapper would slow each call

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        if name in ("_values", "values") or func.namespace != "aten":
            return func(*args, **kwargs or {})
        tensors = list(tensors_in([args, *(kwargs or {}).values()]))
        tensors = tensors[:1] if name in MIXES else tensors
        places = {place for t in tensors if (place := place_of(t)) != CPU or t.ndim}
        if len(places) > 1:
            raise RuntimeError(f"{func} got tensors on {sorted(map(str, places))}")
        result = func(*args, **kwargs or {})
        for tensor in tensors_in([result]) if places - {CPU} else ():
            put(tensor, *places)
        return result


class Device(TorchFunctionMode):
    """`reads` counts the times that the host has had to wait for a value."""

    current, reads = 0, 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, kwargs = getattr(func, "__name__", ""), dict(kwargs or {})
        if name == "__get__" and func.__self__.__name__ in (
            "device",
            "is_cuda",
            "is_mps",
            "is_cpu",
        ):
            if args[0].is_meta:
                return func(*args)
            asked, place = func.__self__.__name__, place_of(args[0])
            return place if asked == "device" else asked == f"is_{place.type}"
        if name in ("to", "cpu") and torch.is_tensor(args[0]):
            return self._move(func, args, kwargs)
        if name in ("numpy", "__array__") and place_of(args[0]) != CPU:
            raise TypeError("A device's tensor cannot become a NumPy array.")
        if name in ("item", "tolist", "__float__", "__bool__", "__int__"):
            self.reads += place_of(args[0]) != CPU
        if name == "new_tensor":  # torch builds it below the dispatcher, from the host's values
            kwargs.setdefault("device", place_of(args[0]))
        if str(kwargs.get("device")) in ("None", "meta") or name == "_parse_to":
            return func(*args, **kwargs)
        target = self._resolved(kwargs["device"])
        result = func(*args, **kwargs | {"device": CPU})
        return result if target == place_of(result) else put(result.detach().clone(), target)

    def _resolved(self, device):
        device = torch.device(device)
        if device.type == "cpu" or device.index is not None:
            return device
        return torch.device(device.type, self.current)

    def _move(self, func, args, kwargs):
        tensor, rest = args[0], [*args[1:], *kwargs.values()]
        source = target = place_of(tensor)
        dtype = tensor.dtype
        for value in rest:
            if torch.is_tensor(value):
                target, dtype = place_of(value), value.dtype
            elif isinstance(value, torch.dtype):
                dtype = value
            elif isinstance(value, str | torch.device):
                target = self._resolved(value)
        target = CPU if func.__name__ == "cpu" else target
        if target == source:
            return tensor.to(dtype, copy=kwargs.get("copy", False))
        self.reads += target == CPU
        if tensor.requires_grad and not _functorch.is_functorch_wrapped_tensor(tensor):
            return Move.apply(tensor, target, dtype)
        return Move.forward(tensor, target, dtype)


class Move(torch.autograd.Function):
    """A copy to another place, whose gradient comes back."""

    generate_vmap_rule = True

    @staticmethod
    def forward(tensor, target, dtype):
        return put(put(tensor.clone(), CPU).to(dtype), target)

    @staticmethod
    def setup_context(context, inputs, output):
        context.source = place_of(inputs[0]), inputs[0].dtype

    @staticmethod
    def backward(context, gradient):
        return Move.apply(gradient, *context.source), None, None


@contextlib.contextmanager
def stand_in(gpus=2):
    device = Device()
    cuda = {
        "is_available": lambda: False,  # or torch's optimizers would ask the driver
        "device_count": lambda: gpus,
        "current_device": lambda: device.current,
        "set_device": lambda own: setattr(device, "current", own.index),
        "get_device_properties": lambda own: types.SimpleNamespace(uuid=f"gpu-{own.index}"),
        "manual_seed": lambda seed: None,
        "default_generators": [torch.Generator() for _ in range(gpus)],
        "_lazy_init": lambda: None,
    }
    with (
        mock.patch.multiple(torch.cuda, **cuda),
        mock.patch.object(torch.backends.mps, "is_available", lambda: True),
        Operators(),
        device,
    ):
        yield device


class Nccl:
    """It pairs messages by order alone, and its first call on a GPU must be made by all ranks."""

    def __init__(self, backend):
        os.environ["LOCAL_RANK"] = os.environ["RANK"]
        dist.init_process_group("gloo")
        self.started, self.batches, self._all_reduce = set(), 0, dist.all_reduce
        dist.get_backend_config = lambda group: backend
        dist.all_reduce, dist.batch_isend_irecv = self.all_reduce, self.batch
        if "gloo" not in backend:
            dist.isend, dist.irecv = (lambda *a: 1 / 0), (lambda *a: 1 / 0)
        dist.P2POp = lambda *parts: parts

    def all_reduce(self, tensor, group):
        taken = torch.zeros(8).index_fill_(0, torch.tensor(tensor.device.index), 1)
        self._all_reduce(taken)
        assert taken.max() == 1, "two ranks use one GPU"
        self.started.add(tensor.device)

    def batch(self, posts):
        self.batches += 1
        handles = []
        for post, tensor, peer, group in posts:
            assert tensor.device in self.started, "the first call was not made by all ranks"
            move, size = group.send if post is dist.isend else group.recv, tensor.nbytes
            header = torch.tensor([size])
            handles.append((move([header], peer, 1), move([tensor], peer, 2), header, size))

        def wait(timeout):
            for first, second, header, size in handles:
                first.wait(timeout)
                assert header.item() == size, "messages were paired with the wrong ones"
                second.wait(timeout)

        return [types.SimpleNamespace(wait=wait)]
