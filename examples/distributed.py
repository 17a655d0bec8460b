"""Share the draws between processes: torchrun --nproc-per-node 2 -m examples.distributed

Each rank holds only its own draws. Landmarks and small matrices travel, and every rank gets the answer.
"""

import argparse
import os

import torch
import torch.distributed as dist

import torchsecf as secf


def main(draws_per_rank: int) -> None:
    on_gpus = torch.cuda.device_count() >= int(os.environ["LOCAL_WORLD_SIZE"])
    device = torch.device("cuda", int(os.environ["LOCAL_RANK"])) if on_gpus else torch.device("cpu")
    if on_gpus:
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if on_gpus else "gloo")

    # Shares may differ in size.
    torch.manual_seed(dist.get_rank())
    shapes = torch.tensor([2.0, 3.0, 5.0], dtype=torch.float64, device=device)
    target = torch.distributions.Gamma(shapes, 1.0)
    samples = target.sample((draws_per_rank + 100 * dist.get_rank(),))

    draws = secf.Draws.from_log_prob(samples, target, process_group=dist.group.WORLD)
    result = secf.estimate(torch.log, draws, secf.ASECF(order=2, tune="median", whiten=True))
    if dist.get_rank() == 0:
        print(f"{'E[log x]':>10} {'ASECF':>10} {'mcse':>8} {'plain':>10} {'mcse':>8}")
        for row in zip(
            shapes.digamma(), result.mean, result.mcse, result.mc_mean, result.mc_mcse, strict=True
        ):
            print("{:10.6f} {:10.6f} {:8.1e} {:10.6f} {:8.1e}".format(*row))
    # Keep the handle. torch 2.4 can deadlock on exit if one of gloo's threads is left to free the last work.
    finished = dist.barrier(async_op=True)
    finished.wait()
    dist.destroy_process_group()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=50_000, help="for each rank")
    main(parser.parse_args().draws)
