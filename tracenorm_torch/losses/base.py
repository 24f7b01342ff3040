"""What solvers ask of a loss, all answered from `forward` by autograd."""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from tracenorm_torch.losses.checking import check_on_sample
from tracenorm_torch.losses.torch_losses import suggest_replacement
from tracenorm_torch.runtime.kernels import product

_DERIVED = (
    "value_and_gradient",
    "gradient",
    "hessian_product",
    "curvature",
    "curvature_along",
    "curvatures",
    "conjugate",
    "dual_values",
    "curvature_bound",
)
LOGIT_SCALES = {"sigmoid": 1, "sigmoid2": 2}  # for these links, a label's probability is sigmoid(scale * score)
LINKS_WITHOUT_PROBABILITIES = ("identity", "exp")


class Loss(nn.Module):
    """A convex, differentiable loss. Write `forward(scores, targets)`, which returns one loss per example.

    Scores are (n, k) in `tn.fit` and (n,) in the vector solvers. A result with further dimensions is summed over them.
    The other methods take scores and targets as `forward` does. They may be overridden with closed forms, for speed or
    for a tighter bound.

    Attributes:
        minimum: No value is below this; 0 by default. Certificates rely on it.
        link: From scores to predictions: "softmax", "sigmoid", "sigmoid2" (of twice the score), "exp" or "identity".
        two_class: Whether a single score stands for one of two labels.
        curvature_bound: An upper bound on the second derivative in the scores, if one is known.

    Examples:
        >>> import tracenorm_torch as tn
        >>> class LogCosh(tn.losses.Loss):
        ...     def forward(self, scores, targets):
        ...         return (scores - targets).cosh().log()
        >>> X = torch.linspace(-1, 1, 20).view(10, 2)
        >>> tn.fit(X, 2 * X, loss=LogCosh()).converged
        True
    """

    minimum: float = 0.0
    link: str | None = None
    two_class: bool = False
    curvature_bound: float | None = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in _DERIVED:  # a closed form that was written beside another `forward` describes another function
            author = next(base for base in cls.__mro__ if name in vars(base))
            if author is not Loss and getattr(author, "forward", cls.forward) is not cls.forward:
                setattr(cls, name, vars(Loss)[name])

    def forward(self, scores: Tensor, targets: Tensor) -> Tensor:
        """Compute each example's loss, with gradients.

        Args:
            scores: (n, k), or (n,) in the vector solvers.
            targets: Class codes (n,), or numbers in the shape of the scores.

        Returns:
            The losses (n,), or terms (n, k) that sum to them.
        """
        raise NotImplementedError(f"{type(self).__name__} must define forward(scores, targets)")

    def check_targets(self, targets: Tensor) -> None:
        """Raise ValueError if a target is outside the loss's domain. It is called once, before a fit."""

    @property
    def is_built_in(self) -> bool:
        """Whether the loss is one of ours, unaltered, so that its minimum and closed forms need no checking."""
        is_patched = any(name in vars(self) for name in ("forward", "values", "minimum", *_DERIVED))
        is_hooked = bool(self._forward_hooks or self._forward_pre_hooks)
        return type(self).__module__.startswith(__package__) and not (is_patched or is_hooked)

    def check_closed_forms(self, scores: Tensor, targets: Tensor) -> None:
        """Compare a user's loss with autograd, on a sample of these rows and at points near these scores.

        Raise ValueError if it is not convex, or one of its closed forms is wrong, so that a bound would be false.
        """
        if self.is_built_in or not len(scores):
            return
        autograd = partial(Loss.value_and_gradient, self)
        try:
            check_on_sample(self, autograd, scores, targets)
        except ValueError as error:  # it may be only float32's rounding inside `forward`
            if scores.dtype == torch.float64:
                raise
            try:
                check_on_sample(self, autograd, scores, targets, torch.float64)
            except RuntimeError:  # the loss holds tensors of one precision
                raise error from None

    def check_value(self, lowest: float, dtype: torch.dtype) -> None:
        """Raise ValueError if the `lowest` loss seen is below `minimum` by more than the rounding of `dtype`."""
        if not self.is_built_in and lowest < self.minimum - 64 * torch.finfo(dtype).eps * (1 + abs(self.minimum)):
            raise ValueError(
                f"{type(self).__name__} gave a loss of {lowest:.6g}, below its declared minimum of {self.minimum:g}: "
                "set its `minimum` to a true lower bound"
            )

    def values(self, scores: Tensor, targets: Tensor) -> Tensor:
        """One loss per example, (n,): the sums of `forward`'s terms. Any other shape, as of a mean, is a ValueError."""
        try:
            values = self(scores, targets)
        except IndexError:
            if scores.ndim != 1:
                raise
            values = None
        if scores.ndim == 1 and (values is None or (isinstance(values, Tensor) and values.ndim == 0)):
            values = self(scores[:, None], targets[:, None])  # it was written for a matrix of scores
        if not isinstance(values, Tensor) or values.shape not in (scores.shape, (len(scores),), (len(scores), 1)):
            found = f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else type(values).__name__
            raise ValueError(
                f"{type(self).__name__}.forward must return one loss per example, of shape ({len(scores)},), "
                f"not {found}: leave out any mean or sum over examples"
            )
        return per_example(values)

    def value_and_gradient(self, scores: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        """The losses (n,), and each one's derivative in its own scores, as a new tensor of the scores' shape."""
        with torch.enable_grad():
            scores = scores.detach().requires_grad_()
            values = self._tracked_values(scores, targets)
            (gradient,) = torch.autograd.grad(values.sum(), scores)
        return values.detach(), gradient.contiguous()

    def gradient(self, scores: Tensor, targets: Tensor) -> Tensor:
        """The derivatives alone, for callers that need no values."""
        return self.value_and_gradient(scores, targets)[1]

    def hessian_product(self, scores: Tensor, targets: Tensor, direction: Tensor) -> Tensor:
        """Each example's Hessian in the scores times its row of `direction`, which has the scores' shape."""
        with torch.enable_grad():
            scores = scores.detach().requires_grad_()
            (gradient,) = torch.autograd.grad(self._tracked_values(scores, targets).sum(), scores, create_graph=True)
            if not gradient.requires_grad:
                return torch.zeros_like(direction)
            products = torch.autograd.grad(gradient, scores, direction, materialize_grads=True)[0]
        return products.nan_to_num(0.0, 0.0, 0.0)  # autograd overflows far out, where a loss is as good as linear

    def curvature(self, scores: Tensor, targets: Tensor) -> Tensor:
        """The second derivative in each score. If the loss couples a row's scores, an unbiased estimate will do."""
        if scores.ndim == 1 or scores.shape[1] == 1:
            return self.hessian_product(scores, targets, torch.ones_like(scores))
        generator = torch.Generator().manual_seed(0)
        bits = torch.randint(2, scores.shape, generator=generator, dtype=torch.int8, device="cpu")
        signs = 2 * bits.to(scores.device).to(scores.dtype) - 1
        return signs * self.hessian_product(scores, targets, signs)

    def curvature_along(self, scores: Tensor, targets: Tensor, directions: Tensor) -> Tensor:
        """For a preconditioner: roughly each example's second derivative (n, m) along each of `directions` (k, m)."""
        return product(self.curvature(scores, targets), directions**2)

    def curvatures(self, scores: Tensor, targets: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        """`curvature` and `curvature_along` together, for a loss in which they share work."""
        diagonal = self.curvature(scores, targets)
        if type(self).curvature_along is Loss.curvature_along:
            return diagonal, product(diagonal, directions**2)
        return diagonal, self.curvature_along(scores, targets, directions)

    def conjugate(self, duals: Tensor, targets: Tensor) -> Tensor | None:
        """The convex conjugate, which tightens the lower bound, or None if it is unknown.

        For each example it is the supremum over s of ⟨dual, s⟩ − loss(s), and infinite outside its domain. `duals` has
        the scores' shape.
        """
        return None

    def dual_values(self, scores: Tensor, targets: Tensor, shrink: float) -> Tensor:
        """For each example, a lower bound on −conjugate(shrink · gradient), for a `shrink` from 0 to 1."""
        values, gradient = self.value_and_gradient(scores, targets)
        exact = self.conjugate(shrink * gradient, targets)
        if exact is not None:
            return -exact
        # Even an unknown conjugate is convex, known at the gradient (Fenchel), and bounded at zero.
        tangents = values - per_example(gradient * scores)
        return tangents if shrink == 1 else shrink * tangents + (1 - shrink) * self.minimum

    def _tracked_values(self, scores: Tensor, targets: Tensor) -> Tensor:
        values = self.values(scores, targets.clone() if targets.is_inference() else targets)
        if not values.requires_grad:
            raise ValueError(f"{type(self).__name__}.forward must compute its result from the scores, in torch")
        return values


class Elementwise(Loss):
    """A loss that is a sum over scores. Given k scores and a class code, it sets that class against the rest."""

    def targets_like(self, scores: Tensor, targets: Tensor) -> Tensor:
        """A target for each score, in the scores' type. Class codes become one-hot rows."""
        if scores.ndim == targets.ndim + 1:
            if scores.shape[-1] == 1 or targets.is_floating_point():
                return targets[..., None].to(scores.dtype)
            return torch.zeros_like(scores).scatter_(-1, targets[..., None].long(), 1.0)
        return targets.to(scores.dtype)

    def total(self, terms: Tensor) -> Tensor:
        """Each example's sum, from a term for each score."""
        return terms if terms.ndim <= 1 else terms.sum(-1)


def per_example(terms: Tensor) -> Tensor:
    return terms if terms.ndim == 1 else terms.flatten(1).sum(1)


def check_loss(loss: object) -> Loss:
    if not isinstance(loss, Loss):
        if (advice := suggest_replacement(loss)) is not None:
            raise ValueError(f"loss must be an instance of tn.losses.Loss, not one of torch's: write {advice}")
        raise ValueError(f"loss must be an instance of tn.losses.Loss, such as tn.losses.Squared(), not {loss!r}")
    if type(loss).forward is Loss.forward:
        raise ValueError(f"{type(loss).__name__} must define forward(scores, targets)")
    return loss
