"""A synthetic classification problem for benchmarks that need no particular data."""

import torch


def planted(rows, features, classes, rank=32, seed=0, device="cpu"):
    """Noisy rows about class means of low rank. The means are the same for every seed."""
    fixed, generator = torch.Generator().manual_seed(2**31), torch.Generator(device).manual_seed(seed)
    means = torch.randn(classes, rank, generator=fixed) @ torch.randn(rank, features, generator=fixed)
    means = means.to(device)
    y = torch.randint(classes, (rows,), generator=generator, device=device)
    X = torch.randn(rows, features, generator=generator, device=device)
    for part, labels in zip(X.split(4096), y.split(4096), strict=True):
        part.add_(means[labels], alpha=4 / (rank * features) ** 0.5)
    return X, y
