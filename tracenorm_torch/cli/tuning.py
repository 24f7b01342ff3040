"""What the commands that call `tn.tune` do with its result."""

from argparse import Namespace
from dataclasses import asdict
from typing import Any

import tracenorm_torch as tn
from tracenorm_torch.cli.config import as_flag
from tracenorm_torch.cli.fit_options import LOSSES
from tracenorm_torch.cli.outputs import save_figure
from tracenorm_torch.cli.session import Session
from tracenorm_torch.cli.training import Training, report_fit, save_model
from tracenorm_torch.driver.solver import pass_on_interrupt
from tracenorm_torch.matrix.tune.trials import Trial, TuneResult


def report_tuning(tuned: TuneResult, training: Training, args: Namespace, session: Session, plot: str | None) -> None:
    """Save the model, draw the trials in the file `plot`, and print their table and the report."""
    save_model(tuned.best, training, args, session, tuned.status)
    plot = save_figure(lambda: tn.plot.trials(tuned), plot if tuned.trials or tuned.screening else None, session)
    summary: dict[str, Any] = _summarise(tuned) | {"plot": plot}
    if not args.json:
        session.show(f"{tuned}\n")
        summary |= {"flags": _spell_choice(summary["settings"]), "note": tuned.best.note}  # the table has the other
    report_fit(tuned.best, training, args, session, **summary)
    pass_on_interrupt(tuned.status)


def _summarise(tuned: TuneResult) -> dict[str, Any]:
    """What the report adds to that of the refit."""

    def describe(trials: list[Trial]) -> list[dict[str, Any]]:
        return [asdict(trial) | {"plain_l2": trial.is_plain_l2, "chosen": trial is tuned.chosen} for trial in trials]

    return {
        "settings": _name_settings(tuned.settings),
        "temperature": tuned.model.temperature,
        "metric": tuned.metric,
        "held_out": tuned.held_out,
        "trials": describe(tuned.trials),
        "screening": describe(tuned.screening),
        "screened_outputs": tuned.screened_outputs,
        "sampled_rows": tuned.sampled_rows,
        "tune_status": tuned.status,
        "tune_seconds": tuned.seconds,
        "resumed_trials": tuned.resumed_trials,
        "note": "; ".join(note for note in (tuned.best.note, tuned.note) if note) or None,
    }


def _name_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """The keywords of `tn.fit` as a config of `train` would have them."""
    named = settings | {"penalty": "l2" if "penalty" in settings else "trace-norm"}
    if named.pop("projection", None) is not None:
        named["projected_to_rank"] = settings["projection"].shape[1]
    if (loss := settings.get("loss")) is not None:
        named["loss"] = next(name for name, maker in LOSSES.items() if type(loss) is maker)
        named |= {name: value for name in ("delta", "label_smoothing") if (value := getattr(loss, name, None))}
    if isinstance(weights := settings.get("class_weight"), dict):
        named["class_weight"] = [f"{label}={weight!r}" for label, weight in weights.items()]
    return named


def _spell_choice(settings: dict[str, Any]) -> str | None:
    """The flags of `train` for what was chosen. None can state a projection."""
    if "projected_to_rank" in settings:
        return None
    words = ["--standardize"] * settings["standardize"] + ["--penalty l2"] * (settings["penalty"] == "l2")
    names = ("whiten", "ridge", "lam", "lam_ratio")
    numbers = [f"{as_flag(name)} {settings[name]:.6g}" for name in names if settings.get(name)]
    return " ".join(words + numbers)
