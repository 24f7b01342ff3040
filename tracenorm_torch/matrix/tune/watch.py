"""What goes on beside the search: the clock, the user's callback, the progress bar and the checkpoint."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

from tqdm import tqdm

from tracenorm_torch.driver.loop import SAVING_SHARE, Controls, Iteration, says_stop
from tracenorm_torch.matrix.tune.trials import Trial

_BAR = "tuning {percentage:3.0f}% |{bar:20}| {elapsed}{postfix}"


class Watch:
    """A run has phases, each of which ends at a share of the bar, and at the same share of `max_seconds`."""

    def __init__(self, controls: Controls, seed: int) -> None:
        self.seed, self._controls = seed, controls
        self.save: Callable[[], None] = lambda: None
        self.bar = tqdm(total=1.0, bar_format=_BAR, disable=not controls.shows_progress)
        self._end, self._pace, self._trials, self._next_save, self._said_stop = 1.0, 0.0, 0, -math.inf, False

    def phase(self, end: float, steps: int) -> None:
        """Begin a phase that usually has this many trials, or steps of the last fit."""
        self._end, self._pace = end, min(2 / steps, 0.5)

    def controls(self) -> Controls:
        """For a fit that begins now, and must end with the phase."""
        limit = math.inf if self._controls.max_seconds is None else self._end * self._controls.max_seconds
        return replace(self._controls, max_seconds=limit, progress=False, callback=self._tell).restarted()

    def after_trial(self, stage: str, trial: Trial) -> None:
        self._trials += 1
        name, score = list(trial.scores.items())[1]
        self._advance(f"trial {self._trials} ({stage}): rank {trial.rank}, {name.replace('_', ' ')} {score:.4g}")
        if self._controls.processes.any((began := time.perf_counter()) >= self._next_save):
            self.save()
            self._next_save = began + (time.perf_counter() - began) / SAVING_SHARE

    def _tell(self, line: Iteration) -> bool:
        if self._end == 1:
            self._advance(f"last fit: rank {line.rank}, gap {min(line.gap, line.estimated_gap or math.inf):.1e}")
        callback = self._controls.callback
        self._said_stop = self._said_stop or (callback is not None and says_stop(callback(line)))
        return self._said_stop

    def _advance(self, text: str) -> None:
        """A phase's length is not known beforehand, so each step takes a share of what is left of it."""
        self.bar.n += self._pace * (self._end - self.bar.n)
        self.bar.set_postfix_str(text)
