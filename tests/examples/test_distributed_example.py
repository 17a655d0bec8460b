import socket
import subprocess
import sys
from pathlib import Path


def test_it_runs_under_torchrun_and_beats_the_plain_average():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = [
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    ]
    command = [sys.executable, "-m", *launch, "-m", "examples.distributed", "--draws", "2000"]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, timeout=90)
    assert done.returncode == 0, done.stderr
    rows = [list(map(float, line.split())) for line in done.stdout.splitlines()[-3:]]
    assert len(rows) == 3
    for truth, mean, mcse, _, plain_mcse in rows:
        assert abs(mean - truth) < 4 * mcse < plain_mcse
