"""Two gloo ranks on this machine train as one process does. Run as a script, this is a rank."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch

import allpole


class Resonator(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.rows = torch.nn.Parameter(0.3 * torch.arange(10.0).double().sin().reshape(5, 2))

    def forward(self, x):
        return allpole.forward(x, self.rows, hop=8, backend="numpy").square().mean()


def trained(model, rows):
    x = torch.randn(4, 40, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    optimiser = torch.optim.SGD(model.parameters(), lr=0.1)
    for _ in range(2):
        optimiser.zero_grad()
        model(x[rows]).backward()
        optimiser.step()
    return next(model.parameters()).grad


@pytest.mark.slow
def test_two_ranks_give_the_gradient_of_one_process(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    ranks = [subprocess.Popen([sys.executable, __file__, str(rank), tmp_path]) for rank in (0, 1)]
    try:
        assert [rank.wait(timeout=300) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
    expected = trained(Resonator(), slice(None))
    for rank in (0, 1):
        # Only the order of a sum of 160 terms differs.
        bound = 160 * torch.finfo(torch.float64).eps * expected.abs().max().item()
        torch.testing.assert_close(
            torch.load(tmp_path / f"{rank}.pt"), expected, rtol=0, atol=bound
        )


if __name__ == "__main__":
    rank, folder = int(sys.argv[1]), Path(sys.argv[2])
    torch.distributed.init_process_group(
        "gloo", (folder / "store").as_uri(), rank=rank, world_size=2
    )
    model = torch.nn.parallel.DistributedDataParallel(Resonator())
    torch.save(trained(model, slice(rank, None, 2)), folder / f"{rank}.pt")
    torch.distributed.destroy_process_group()
