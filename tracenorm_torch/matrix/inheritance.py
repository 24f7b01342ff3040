"""What a fit takes over from an earlier model: a start, and in a refit its settings and its calibration."""

import statistics
from collections.abc import Mapping, Sequence
from typing import Any

import torch

from tracenorm_torch.checks import listed
from tracenorm_torch.losses.base import LINKS_WITHOUT_PROBABILITIES
from tracenorm_torch.matrix.data.examples import ClassWeight, Examples, check_class_weight, weigh_classes
from tracenorm_torch.models.familiarity import familiarity
from tracenorm_torch.models.low_rank import LowRankLinear, score_blocks
from tracenorm_torch.models.settings import STRENGTHS
from tracenorm_torch.penalties import L2, TraceNorm
from tracenorm_torch.targets import Label

_COMPARED_ROWS = 2000  # enough for a median


def inherited_settings(init: LowRankLinear | None, given: dict[str, Any]) -> dict[str, Any]:
    """Those of `init`, for a refit. There are none if a strength or another penalty states a new problem."""
    if init is None or given.keys() & STRENGTHS:
        return {}
    penalty = init.settings.get("penalty", TraceNorm())
    if not isinstance(penalty, str) and given.get("penalty", penalty) != penalty:
        return {}
    for name in ("loss", "penalty"):
        if isinstance(init.settings.get(name), str) and name not in given:
            raise ValueError(f"init was fitted with {init.settings[name]}, which no file holds: pass it as {name}=")
    ruled_out = {"penalty": ("ridge", "max_rank") * isinstance(penalty, L2), "projection": ("standardize", "whiten")}
    for kept, names in ruled_out.items():
        if kept in init.settings and (clash := next(filter(given.get, names), None)):
            raise ValueError(
                f"a refit keeps init's {kept}, which does not go with {clash}: leave that out, tune again, "
                "or give a strength to state a new problem"
            )
    return init.settings


def check_classes(examples: Examples, init: LowRankLinear) -> None:
    """A refit to the new rows alone would forget the other classes."""
    before, after = set(init.classes or ()), set(examples.classes or ())
    if after and 2 * len(lost := before - after) > len(before):
        raise ValueError(
            f"the data has no example of {len(lost):,} of the model's {len(before):,} classes, and a refit would drop "
            "them: pass the earlier rows too, or give a strength to state a new problem"
        )


def with_class_weights(examples: Examples, inherited: ClassWeight) -> Examples:
    """Unlike weights that were given, these may name a class that the data no longer has."""
    check_class_weight(inherited)
    if isinstance(inherited, Mapping):
        inherited = {label: inherited[label] for label in examples.classes or () if label in inherited}
    return weigh_classes(examples, inherited) if inherited else examples


def with_outputs_of(examples: Examples, init: LowRankLinear) -> LowRankLinear:
    """A start for many labels a row, where labels have come or gone. `TrainingSet` matches classes itself."""
    if (places := _label_places(init, examples)) is None:
        return init
    right = torch.cat([init.right, init.right.new_zeros(1, init.rank)])[places]
    bias = None if init.bias is None else torch.cat([init.bias, init.bias.min()[None]])[places]
    return LowRankLinear(init.left, right, bias, link=init.link)


def inherit_calibration(model: LowRankLinear, init: LowRankLinear, examples: Examples) -> None:
    """The temperature, thresholds and score quantiles. Both models take the columns that `examples` has."""
    if model.link != init.link:
        return
    model.temperature = init.temperature
    if init.thresholds is not None:
        known = [*map(float, init.thresholds), float(statistics.median(init.thresholds))]  # the last for a new label
        model.thresholds = [known[place] for place in _label_places(init, examples) or range(init.out_features)]
    if init.score_quantiles is not None:
        growth = move_quantiles(model, init.score_quantiles, init, examples)
        if init.fit_info.get("converged") is False:  # its temperature made up for scores that were still small
            model.temperature *= growth


def inherit_inputs(model: LowRankLinear, init: LowRankLinear) -> None:
    """The encoder, and how files are read. What lists the classes holds only while they are the same."""
    is_same = (model.classes, model.out_features) == (init.classes, init.out_features)
    stale = () if is_same else ("kept_classes", "one_hot_columns", "label_names")
    model.inputs = {name: value for name, value in init.inputs.items() if name not in stale} | model.inputs
    model.encoder = model.encoder or init.encoder


def note_on_classes(model: LowRankLinear, init: LowRankLinear) -> str | None:
    """Those that have gone, and those that have come, which may be misspelt."""
    before, after = dict.fromkeys(_names(init) or ()), dict.fromkeys(_names(model) or ())
    lost, new = [label for label in before if label not in after], [label for label in after if label not in before]
    notes = [f"the data has no example of {listed(lost)}, so the model no longer predicts that"] if lost else []
    return "; ".join(notes + ([f"the model now also predicts {listed(new)}"] if new and before else [])) or None


def move_quantiles(model: LowRankLinear, quantiles: list[float], source: LowRankLinear, examples: Examples) -> float:
    """Give `model` the score quantiles that were measured for `source`, and return the factor that they grew by.

    More rows, classes or iterations spread the scores further about their mean. How much is measured on some of the
    training rows, where each model sees those of the classes that it knows.
    """
    processes = examples.matrix.processes
    rows, count = examples.weights.nonzero()[:, 0], sum(processes.gather(len(examples.weights)))
    draws = torch.rand(len(rows), generator=torch.Generator().manual_seed(0), device="cpu")
    sample = examples.take(rows[draws * count < _COMPARED_ROWS])

    def measure(one: LowRankLinear) -> tuple[float, float]:
        """The usual mean score, and how far above it the usual familiarity lies."""
        blocks = (scores for _, scores in score_blocks(one, sample.matrix, examples.budget))
        parts = [torch.stack([scores.mean(1), familiarity(scores, one.link)], 1).cpu().double() for scores in blocks]
        found = torch.cat([examples.weights.new_zeros(0, 2), *parts])
        if examples.classes is not None and one.classes is not None:
            known = set(one.classes)
            found = found[torch.tensor([c in known for c in examples.classes], device="cpu")[sample.codes.cpu()]]
        found = torch.cat(processes.gather(found))
        mean, typical = (float(column.nanmedian()) for column in found.T)
        centre = 0.0 if one.link == "softmax" else mean  # its familiarity is centred already
        return centre, typical - centre

    (centre, height), (old_centre, old_height) = measure(model), measure(source)
    growth = height / old_height if height > 0 and old_height > 0 else 1.0
    model.score_quantiles = [centre + growth * (value - old_centre) for value in quantiles]
    return growth


def _names(model: LowRankLinear) -> Sequence[Label] | None:
    return model.classes or model.inputs.get("label_names")


def _label_places(init: LowRankLinear, examples: Examples) -> list[int] | None:
    """Each output's position in `init`, or −1 for a new one. Without names, new ones are the last columns."""
    if examples.classes is not None or init.classes is not None:
        return None
    old, new = init.inputs.get("label_names"), examples.inputs.get("label_names")
    if not (old and new):
        if init.link in LINKS_WITHOUT_PROBABILITIES or examples.outputs <= init.out_features:
            return None
        old, new = range(init.out_features), range(examples.outputs)
    position = {label: place for place, label in enumerate(old)}
    return [position.get(label, -1) for label in new]
