"""A model's `settings`, the keywords of `tn.fit` that state its problem, as a file holds them.

A loss or a penalty is stored as its repr, such as "Huber(delta=2.0)". One that a user wrote stays text when it is read.
"""

import ast
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from tracenorm_torch import losses, penalties
from tracenorm_torch.storage import Record

STRENGTHS = ("radius", "target_risk", "lam", "lam_ratio")
_BUILT_IN = {name: getattr(module, name) for module in (losses, penalties) for name in module.__all__}
_SPAN_ROUNDING = 100  # in eps of each row of a projection


def portable(settings: Mapping[str, Any]) -> dict[str, Any]:
    """With a user's own loss or penalty as text, so that the model loads without that class."""

    def is_own(part: Any) -> bool:
        is_ours = type(part) is _BUILT_IN.get(type(part).__name__) and getattr(part, "is_built_in", True)
        return not (is_ours or isinstance(part, str))

    own = [name for name in ("loss", "penalty") if name in settings and is_own(settings[name])]
    return {**settings, **{name: f"your own {type(settings[name]).__name__}" for name in own}}


def settings_record(settings: Mapping[str, Any], left: Tensor) -> Record:
    """A projection that `left` spans, as a tuned model's is, is stored by its few coordinates in that basis."""
    fields, tensors = portable(settings), {}
    fields |= {name: str(fields[name]) for name in ("loss", "penalty") if name in fields}
    if isinstance(fields.get("class_weight"), Mapping):  # JSON's keys could only be text
        fields["class_weight"] = list(fields["class_weight"].items())
    if (projection := fields.pop("projection", None)) is not None:
        basis, wanted = left.detach().cpu().double(), projection.cpu().double()
        sizes = wanted.norm(dim=1, keepdim=True).clamp(min=1e-300)
        mixing = torch.linalg.lstsq(basis / sizes, wanted / sizes, driver="gelsd").solution
        is_spanned = ((basis @ mixing - wanted).abs() <= _SPAN_ROUNDING * torch.finfo(left.dtype).eps * sizes).all()
        tensors = {"mixing": mixing} if is_spanned else {"projection": projection}
    return Record(tensors, fields)


def settings_from(record: Record, left: Tensor) -> dict[str, Any]:
    settings, tensors = dict(record.fields), record.tensors
    settings |= {name: _parsed(settings[name]) for name in ("loss", "penalty") if name in settings}
    if isinstance(settings.get("class_weight"), list):
        settings["class_weight"] = dict(settings["class_weight"])
    if tensors:
        settings["projection"] = tensors.get("projection")
    if "mixing" in tensors:
        settings["projection"] = (left.double() @ tensors["mixing"]).to(left.dtype)
    return settings


def settings_in(fit_info: Mapping[str, Any], has_classes: bool) -> dict[str, Any]:
    """All but the class weights and a projection, and nothing if the fit was not one to examples.

    This is also all that a model of release 0.1.0 knows. What `tn.fit` would choose anyway is left out.
    """
    if "intercept" not in fit_info:
        return {}
    strength = next(name for name in STRENGTHS if name in fit_info)
    settings = {"standardize": fit_info.get("standardize", False), "whiten": fit_info.get("whiten", 0.0)}
    usual = {"penalty": "TraceNorm()", "loss": "Multinomial()" if has_classes else "Squared()"}
    settings |= {name: _parsed(fit_info[name]) for name in usual if fit_info[name] != usual[name]}
    settings[strength] = fit_info[strength]
    if "penalty" not in settings:
        settings["ridge"] = fit_info.get("ridge", 0.0)
    if fit_info.get("max_rank") is not None:
        settings["max_rank"] = fit_info["max_rank"]
    return settings if fit_info["intercept"] else settings | {"intercept": False}


def _parsed(text: str) -> Any:
    """The built-in loss or penalty with this repr, or else the text. Nothing but their constructors is ever called."""

    def built(node: ast.expr) -> Any:
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and not node.args:
            return _BUILT_IN[node.func.id](**{str(word.arg): built(word.value) for word in node.keywords})
        return ast.literal_eval(node)

    try:
        return built(ast.parse(text, mode="eval").body)
    except (SyntaxError, KeyError, TypeError, ValueError):
        return text
