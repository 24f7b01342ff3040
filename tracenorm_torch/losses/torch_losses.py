"""What to write in the place of one of torch's own losses, which certificates cannot use."""

import torch.nn.functional as F
from torch import Tensor, nn

_MOST_LISTED = 8  # class weights to spell out in a message
_FUNCTIONS = {
    F.cross_entropy: nn.CrossEntropyLoss,
    F.nll_loss: nn.NLLLoss,
    F.kl_div: nn.KLDivLoss,
    F.mse_loss: nn.MSELoss,
    F.binary_cross_entropy_with_logits: nn.BCEWithLogitsLoss,
    F.binary_cross_entropy: nn.BCELoss,
    F.huber_loss: nn.HuberLoss,
    F.smooth_l1_loss: nn.SmoothL1Loss,
    F.l1_loss: nn.L1Loss,
    F.poisson_nll_loss: nn.PoissonNLLLoss,
}


def suggest_replacement(loss: object) -> str | None:
    """The arguments that stand for a loss of torch, given as a module, its class or a function. None for any other."""
    kind = next((module for function, module in _FUNCTIONS.items() if loss is function or loss is module), None)
    given = loss if kind is None else kind()
    match given:
        case nn.CrossEntropyLoss() | nn.NLLLoss():
            smoothing = getattr(given, "label_smoothing", 0.0)
            advice = f"loss=tn.losses.Multinomial({f'label_smoothing={smoothing:g}' if smoothing else ''})"
            if given.weight is not None:
                advice += f", class_weight={_spell_class_weights(given.weight)}"
            if given.ignore_index != nn.NLLLoss().ignore_index:
                advice += f", and leave out the rows whose label is {given.ignore_index}"
            return advice
        case nn.KLDivLoss():
            return "loss=tn.losses.Multinomial(), with rows of probabilities as y"
        case nn.BCEWithLogitsLoss() | nn.BCELoss() | nn.SoftMarginLoss() | nn.MultiLabelSoftMarginLoss():
            is_weighted = any(getattr(given, name, None) is not None for name in ("weight", "pos_weight"))
            return "loss=tn.losses.Logistic()" + (", and weigh rows with sample_weight=" if is_weighted else "")
        case nn.MSELoss():
            return "loss=tn.losses.Squared(), which is half the squared error, summed over the targets"
        case nn.HuberLoss():
            return f"loss=tn.losses.Huber(delta={given.delta:g})"
        case nn.SmoothL1Loss() if given.beta > 0:
            return f"loss=tn.losses.Huber(delta={given.beta:g}), which is that loss times beta"
        case nn.L1Loss() | nn.SmoothL1Loss():
            return "loss=tn.losses.Huber(delta) with a small delta, since a loss must be differentiable"
        case nn.PoissonNLLLoss():
            return "loss=tn.losses.Poisson()"
        case nn.MultiMarginLoss() | nn.MultiLabelMarginLoss():
            return "loss=tn.losses.SquaredHinge(), the nearest, which sets each class against the rest"
    return None


def _spell_class_weights(weights: Tensor) -> str:
    if len(weights) > _MOST_LISTED:
        return "dict(enumerate(weight.tolist()))"
    return "{" + ", ".join(f"{code}: {weight:g}" for code, weight in enumerate(weights.tolist())) + "}"
