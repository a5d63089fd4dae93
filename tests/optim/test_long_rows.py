"""A model that is worked through in pieces, and sent in blocks, takes the same steps."""

import pytest
import torch
from processes import on_ranks

import torchdec as td
from torchdec.network.exchange import blocks, compressed_channel
from torchdec.optim import NIDS, Adam, AllReduce, LocalAdam, PGExtraPush, Quantize
from torchdec.optim.state import rows

SETTINGS = [
    (Adam, {"weight_decay": 0.1}),
    (Adam, {"prox": td.prox.Ball(3.0), "rounds": 2}),
    (NIDS, {"momentum": 0.5, "prox": td.prox.L1(0.1)}),
    (NIDS, {"compression": Quantize(16)}),
    (PGExtraPush, {"compression": Quantize(16)}),
    (LocalAdam, {"local_steps": 3}),
    (AllReduce, {"local_optimizer": torch.optim.AdamW, "compression": Quantize(16)}),
]


def quadratic(method, steps=40, dtype=torch.float64, lr=0.05, **options):
    network = td.Network(td.topology.ring(4), timeout=60)
    rng = torch.Generator().manual_seed(0)
    targets = [torch.randn(4, *own, generator=rng)[network.local] for own in [(7, 9), (), (20,)]]
    x = [network.parameter(torch.zeros_like(own, dtype=dtype)) for own in targets]
    optimizer = method([{"params": x[:1]}, {"params": x[1:], "lr": lr / 2}], network, lr, **options)
    for _ in range(steps):
        for own, target in zip(x, targets, strict=True):
            own.grad = (own.detach() - target).to(dtype)
        optimizer.step()
    return x, optimizer, targets


def every_setting(is_cut):
    with pytest.MonkeyPatch.context() as patch:
        if is_cut:
            patch.setattr(blocks, "_LEAST_MESSAGE", 20)
            for module in (rows, compressed_channel):
                patch.setattr(module, "CACHED_ENTRIES", 16)
        return [quadratic(method, **options)[0] for method, options in SETTINGS]


def detached(is_cut):
    return [
        torch.cat([p.detach().reshape(len(p), -1) for p in x], 1) for x in every_setting(is_cut)
    ]


@pytest.mark.parametrize("ranks", [1, 3])
def test_the_steps_do_not_depend_on_the_cuts(ranks):
    cut = on_ranks(ranks, detached, True) if ranks > 1 else [detached(True)]
    for whole, *parts in zip(detached(False), *cut, strict=True):
        torch.testing.assert_close(torch.cat(parts), whole, rtol=0, atol=1e-9)


def test_16_bit_messages_stay_exact_and_a_bfloat16_model_has_float32_state():
    x, optimizer, targets = quadratic(NIDS, 300, lr=0.5, compression=Quantize(16))
    assert (x[0] - targets[0].double().mean(0)).abs().max() < 1e-10
    x, optimizer, targets = quadratic(Adam, 400, torch.bfloat16, compression=Quantize(16))
    assert {own.dtype for own in optimizer.state[x[0]].values()} == {torch.float32}
    assert (x[0] - targets[0].mean(0)).abs().max() < 0.02


def test_a_long_row_is_rounded_without_bias():
    codec, row = Quantize(4), torch.rand(1, 200_000)
    packs = [codec.encode(row, range(1), k) for k in range(64)]
    errors = torch.cat([codec.decode(own, 200_000, row.dtype, 0) - row for own in packs])
    assert errors.abs().max() <= 1 / 7 and errors.mean(0).std() < 1.05 * errors.std() / 8


def test_a_checkpoint_holds_the_parameters_once_and_is_written_without_a_copy(
    tmp_path, monkeypatch
):
    network = td.Network(td.topology.ring(2))
    x = network.parameter(torch.randn(2, 100_000))
    optimizer, x.grad = NIDS([x], network, 0.1), torch.randn_like(x)
    optimizer.step()
    clone, cloned = torch.Tensor.clone, []
    monkeypatch.setattr(
        torch.Tensor, "clone", lambda t, **keys: cloned.append(t.nbytes) or clone(t, **keys)
    )
    td.save_checkpoint("saved", 1, x, optimizer)
    assert sum(cloned) < x.nbytes / 10
    assert sum(own.stat().st_size for own in tmp_path.rglob("*.pt")) < 2.1 * x.nbytes  # x and y
