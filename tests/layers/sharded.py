"""Trains a network and a CRF under both kinds of FSDP, and compares with one process that sees both images."""

import sys

import torch
from torch import distributed, nn
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_model_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard

from crflayers import DenseCRF, make_shardable


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.network, self.crf = nn.Conv2d(3, 3, 1), DenseCRF(3, "prox_adam", 4, learn="all")

    def forward(self, image):
        return self.crf(self.network(image), image)


def trained(model, images):
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    for _ in range(2):
        optimizer.zero_grad()
        model(images)[:, 0].square().mean().backward()
        optimizer.step()
    return model


def work(rank, store):
    distributed.init_process_group("gloo", f"file://{store}", rank=rank, world_size=2)
    images = torch.rand(2, 3, 6, 7, generator=torch.Generator().manual_seed(0)) / 20
    expected = trained(Model(), images).state_dict()
    for wrap in (
        lambda model: fully_shard(model, mesh=init_device_mesh("cpu", (2,))),
        lambda model: FullyShardedDataParallel(model, device_id=torch.device("cpu"), use_orig_params=True),
    ):
        sharded, plain = trained(wrap(make_shardable(Model())), images[rank : rank + 1]), Model()
        plain.load_state_dict(get_model_state_dict(sharded, options=StateDictOptions(full_state_dict=True)))
        torch.testing.assert_close(plain.state_dict(), expected)
        print("agrees", flush=True)
    distributed.destroy_process_group()


if __name__ == "__main__":
    torch.multiprocessing.start_processes(work, (sys.argv[1],), 2, start_method="fork")
