"""What the accumulators share."""

import torch
from torch import Tensor


def host_zeros(*shape: int) -> Tensor:
    return torch.zeros(shape, dtype=torch.float64, device="cpu")


def to_host(values: Tensor) -> Tensor:
    return values.detach().cpu().double()


def at_least_float32(scores: Tensor) -> Tensor:
    return scores.detach().to(torch.promote_types(scores.dtype, torch.float32))


def divide_or_zero(numerators: Tensor, denominators: Tensor) -> Tensor:
    return torch.where(denominators > 0, numerators / denominators, 0.0)


def f1_score(hits: Tensor, predicted: Tensor, support: Tensor) -> Tensor:
    """From the weights of the true positives, of all predicted positives and of all actual ones."""
    return divide_or_zero(2 * hits, predicted + support)


def tabulate_classes(hits: Tensor, predicted: Tensor, support: Tensor) -> dict[str, list[float]]:
    """Columns with an entry for each class. An undefined ratio is 0, as in scikit-learn."""
    return {
        "precision": divide_or_zero(hits, predicted).tolist(),
        "recall": divide_or_zero(hits, support).tolist(),
        "f1": f1_score(hits, predicted, support).tolist(),
        "support": support.tolist(),
    }


def top_outputs(scores: Tensor, count: int) -> Tensor:
    """The positions of each row's `count` highest scores. Of tied winners the first leads, as in `argmax`."""
    return scores.scatter(1, scores.argmax(1, keepdim=True), torch.inf).topk(min(count, scores.shape[1])).indices
