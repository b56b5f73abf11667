"""usage: python -m benchmarks.speed.baseline SPEC_AS_JSON"""

import json
import sys

import torch

from benchmarks.speed.baseline import images, sac, supervised

WORKS = {
    "cmnist": supervised.cmnist,
    "sem": supervised.sem,
    "tabular": supervised.tabular,
    "tabular_batched": supervised.tabular_batched,
    "network": images.network,
    "sac": sac.updates,
}

if __name__ == "__main__":
    torch.manual_seed(0)
    torch.set_flush_denormal(True)
    torch.optim.Adam([torch.zeros(1)])  # Its first use imports more, which is start-up, not work.
    spec = json.loads(sys.argv[1])
    print(json.dumps(WORKS[spec["work"]](spec)))
