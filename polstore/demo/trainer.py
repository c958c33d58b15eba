"""An ordinary trainer, which knows nothing of polstore: python trainer.py DATA SEED [CHECKPOINT]"""

import sys

import torch
from safetensors.torch import load_file
from torch import nn

if __name__ == "__main__":
    data = load_file(sys.argv[1])
    seed = int(sys.argv[2])
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    layers = nn.Linear(64, 512), nn.Tanh(), nn.Linear(512, 128), nn.Tanh(), nn.Linear(128, 10)
    model = nn.Sequential(nn.Flatten(), *layers)
    optimizer = torch.optim.AdamW(model.parameters())
    first = 0
    if sys.argv[3:]:
        saved = torch.load(sys.argv[3])
        model.load_state_dict(saved["model"])
        optimizer.load_state_dict(saved["optimizer"])
        first = saved["epoch"]
    for epoch in range(first + 1, 6):
        torch.manual_seed(seed + epoch)
        for rows in torch.randperm(len(data["labels"])).split(50):
            optimizer.zero_grad()
            nn.functional.cross_entropy(
                model(data["images"][rows]), data["labels"][rows]
            ).backward()
            optimizer.step()
        state = {"model": model.state_dict(), "optimizer": optimizer.state_dict(), "epoch": epoch}
        torch.save(state, f"epoch-{epoch}.pt")
