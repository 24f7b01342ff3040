"""What `tn.fit_path` returns."""

from dataclasses import dataclass, field

from tracenorm_torch.matrix.result import FitResult


@dataclass(frozen=True)
class PathResult:
    """Fits to all the rows, from the largest lam down, and the one that did best on held-out data.

    Attributes:
        results: A fit for each point. A path that was cut short may end with an unfinished one.
        lams: Their lams.
        lambda_max: The least lam at which W = 0 is optimal.
        losses: The held-out loss of each finished point, or None if nothing was held out.
        accuracies: Their held-out accuracy, or None if nothing was held out or the targets are not labels.
        best_index: The best point's, or None if nothing was held out.
        status: "complete", "turned", "max_seconds", "interrupted" or "callback".
        resumed_points: The finished points that came from a checkpoint.
        seconds: The time taken.
        note: Anything that needs saying about the choice, or None.
        best: The fit that did best on held-out data, or None if nothing was held out.
        lam_ratios: The lams as shares of `lambda_max`.
    """

    results: list[FitResult] = field(repr=False)
    lams: list[float]
    lambda_max: float
    losses: list[float] | None
    accuracies: list[float] | None
    best_index: int | None
    status: str
    resumed_points: int
    seconds: float
    note: str | None

    @property
    def best(self) -> FitResult | None:
        """The fit that did best on held-out data, or None if nothing was held out."""
        return None if self.best_index is None else self.results[self.best_index]

    @property
    def lam_ratios(self) -> list[float]:
        """The lams as shares of `lambda_max`."""
        return [lam / self.lambda_max if self.lambda_max else 1.0 for lam in self.lams]

    def __str__(self) -> str:
        """A table with a line for each point."""
        scores = {"held-out loss": (self.losses, ".5g"), "accuracy": (self.accuracies, ".2%")}
        columns = {
            "lam ratio": [f"{ratio:.3g}" for ratio in self.lam_ratios],
            "lam": [f"{lam:.3g}" for lam in self.lams],
            "rank": [str(result.model.rank) for result in self.results],
            "gap": [f"{result.gap:.1e}" for result in self.results],
        } | {name: [f"{v:{form}}" for v in values] + [""] for name, (values, form) in scores.items() if values}
        rows = [list(columns), *zip(*columns.values(), strict=False)]
        lines = [
            "".join(cell.rjust(max(len(name), 8) + 2) for name, cell in zip(columns, row, strict=True)) for row in rows
        ]
        if self.best_index is not None:
            lines[1 + self.best_index] += "  best"
        return "\n".join(lines)
