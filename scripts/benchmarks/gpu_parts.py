"""What gpu.py measures. Each process makes its own rows, and each fit's objective is checked in float64."""

import platform
import time
import warnings
from contextlib import suppress
from functools import cached_property
from importlib import metadata

import probe
import torch
import torch.nn.functional as F
from planted import planted

import tracenorm_torch as tn
from tracenorm_torch.linalg import small
from tracenorm_torch.losses import multinomial
from tracenorm_torch.runtime.kernels import product
from tracenorm_torch.runtime.tensor_cores import steering
from tracenorm_torch.runtime.tf32 import with_tf32

IMAGENET = {"rows": 1_281_167, "features": 2048, "classes": 1000, "images": 8192}
SMALL = {"rows": 4000, "features": 128, "classes": 20, "images": 64}
RANK = 500  # of the class means
CHUNK = 65536  # rows
SOLVING_SHARE = 0.7  # of a part's time; the rest is for the last proof and the checks
MOST_OBJECTIVE_ERROR = 1e-5  # relative
PROBE_ITERATIONS, PROBE_L2 = 100, 1e-4


def has_gpu():
    return torch.cuda.is_available()


def timed(work, repeats=0):
    """The seconds that a call takes, and its result. With repeats, it is their mean after one call to warm up."""
    if repeats:
        work()
    if has_gpu():
        torch.cuda.synchronize()
    started = time.perf_counter()
    for _ in range(repeats or 1):
        result = work()
    if has_gpu():
        torch.cuda.synchronize()
    return (time.perf_counter() - started) / (repeats or 1), result


class Parts:
    """Each part tells its facts as they come, and returns what went wrong, if anything did."""

    def __init__(self, processes, **sizes):
        self.processes, self.device = processes, torch.device("cuda" if has_gpu() else "cpu")
        given = {name: size for name, size in sizes.items() if size is not None}
        self.sizes = (IMAGENET if has_gpu() else SMALL) | given

    def run(self, part, seconds, tell):
        self.deadline, self.tell = time.monotonic() + seconds, tell
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", tn.ConvergenceWarning)  # the report has the status
            return getattr(self, part)() or "ok"

    def machine(self):
        """Versions, and the speed of the operations that a fit is made of."""
        self.tell(gpu=torch.cuda.get_device_name() if has_gpu() else None, processes=self.processes.size, **self.sizes)
        self.tell(tracenorm_torch=tn.__version__, torch=str(torch.__version__), system=platform.platform())
        with suppress(metadata.PackageNotFoundError):
            self.tell(triton=metadata.version("triton"))
        X, y = self._planted(min(CHUNK, self.sizes["rows"]), seed=0)
        weights = X[torch.arange(self.sizes["classes"], device=self.device) % len(X)].T / X.shape[1]
        work, exact = 2e-12 * X.numel() * weights.shape[1], X.double() @ weights.double()
        for name, is_steering in {"float32_product": False, "steering_product": True}.items():
            with steering(is_steering):
                seconds, scores = timed(lambda: product(X, weights), repeats=5)
            self.tell(**{name: {"tflops": work / seconds, "error": float((scores - exact).norm() / exact.norm())}})

        self.tell(uses_triton=multinomial.suits_triton(scores))
        self.tell(softmax_seconds=timed(lambda: tn.losses.Multinomial().value_and_gradient(scores, y), repeats=5)[0])
        self.tell(unfused_softmax_seconds=timed(lambda: multinomial._unfused(scores, y), repeats=5)[0])
        gram = small.placed(X.T @ X)
        self.tell(eigh_of_features_seconds=timed(lambda: small.eigh(gram), repeats=1)[0])
        self.tell(svd_of_rank_seconds=timed(lambda: small.svd(gram[:RANK, :RANK]), repeats=1)[0])

    def tests(self):
        from gpu_tests import run_tests

        return run_tests(self.tell)

    def fit(self):
        return self._fit(self.train[0])

    def full_precision(self):
        return self._fit(self.train[0], solver=tn.BlockConditionalGradient(precision="full"))

    def streamed_float16(self):
        """From the host, under a budget that holds only a part of X."""
        half = self.train[0].half().cpu()
        return self._fit(half, device=self.device, memory_budget=max(half.nbytes // 2, 2**20))

    def tune(self):
        X, y = self.train
        options = self._options()
        seconds, tuned = timed(lambda: tn.tune(X, y, **options))
        settings = {name: repr(value) for name, value in tuned.settings.items()}
        self.tell(trials=len(tuned.trials), settings=settings, **self._facts(tuned.best, seconds))
        return None if tuned.best.converged else f"stopped at {tuned.best.status}"

    def lbfgs(self):
        """The usual linear probe: torch's L-BFGS on dense weights, with TF32, at one strength of L2."""
        (X, y), classes = self.train, self.sizes["classes"]
        weights, bias = X.new_zeros(X.shape[1], classes), X.new_zeros(classes)
        stop = time.monotonic() + self._options()["max_seconds"]

        def solve():
            rounds = probe.descend(X, y, weights, bias, PROBE_L2, CHUNK)
            for _ in range(PROBE_ITERATIONS // probe.ROUND):
                values = next(rounds)
                if time.monotonic() > stop:
                    break
            return values

        with with_tf32():
            seconds, values = timed(solve)
        self.tell(seconds=seconds, gradients=len(values), seconds_a_gradient=seconds / len(values), l2=PROBE_L2)
        self.tell(objective=min(values), test_accuracy=self._accuracy(lambda rows: rows @ weights + bias))

    def images(self):
        if count := self.sizes["images"]:
            generator = torch.Generator().manual_seed(0)
            images = torch.randint(256, (count, 64, 64, 3), dtype=torch.uint8, generator=generator).numpy()
            encoder = tn.features.FisherEncoder.fit(images[:256], seed=0, device=self.device)
            self.tell(fisher_images_a_second=count / timed(lambda: encoder.encode(images))[0])

    @cached_property
    def train(self):
        return self._planted(self.sizes["rows"], seed=1 + self.processes.index)

    def _planted(self, rows, seed):
        features, classes = self.sizes["features"], self.sizes["classes"]
        return planted(rows, features, classes, min(RANK, classes // 2 + 1), seed, self.device)

    def _options(self):
        """For a timed run, which starts with the kernels loaded and a new peak of memory."""
        X, y = self.train
        if has_gpu():
            scores = product(X[:64], X.new_zeros(X.shape[1], self.sizes["classes"]))
            tn.losses.Multinomial().value_and_gradient(scores, y[:64])
            small.eigh(torch.eye(8, dtype=torch.float64, device=self.device))
            torch.cuda.reset_peak_memory_stats()
        history = []

        def record(line):
            history.append({name: getattr(line, name) for name in ("seconds", "objective", "estimated_gap", "rank")})
            self.tell(history=history)

        seconds = self.processes.agree(SOLVING_SHARE * max(0.0, self.deadline - time.monotonic()))
        return {"seed": 0, "max_seconds": seconds, "callback": record, "process_group": self.processes.group}

    def _fit(self, X, **options):
        y, options = self.train[1], self._options() | options
        seconds, result = timed(lambda: tn.fit(X, y, lam_ratio=0.1, **options))
        self.tell(**self._facts(result, seconds))
        error = result.objective / self._objective_in_float64(result, X, y) - 1
        self.tell(objective_error=error)
        if not abs(error) <= MOST_OBJECTIVE_ERROR:
            return "wrong objective"
        return None if result.converged else f"stopped at {result.status}"

    def _facts(self, result, seconds):
        facts = {name: getattr(result, name) for name in ("status", "iterations", "objective", "gap", "probabilistic")}
        facts["peak_gib"] = torch.cuda.max_memory_allocated() / 2**30 if has_gpu() else None
        return facts | {"seconds": seconds, "rank": result.model.rank, "test_accuracy": self._accuracy(result.model)}

    @torch.no_grad()
    def _accuracy(self, model):
        X, y = self._planted(min(CHUNK, self.sizes["rows"]), seed=0)
        return float((model(X).argmax(1) == y).double().mean())

    def _objective_in_float64(self, result, X, y):
        left, right, bias = (part.detach().double() for part in result.model.parameters())
        total = sum(
            F.cross_entropy(rows.to(self.device).double() @ left @ right.T + bias, labels, reduction="sum")
            for rows, labels in zip(X.split(CHUNK), y.split(CHUNK), strict=True)
        )
        norm = torch.linalg.svdvals(torch.linalg.qr(left.cpu()).R @ torch.linalg.qr(right.cpu()).R.T).sum()
        return float(self.processes.sum(total)) / (self.processes.size * len(y)) + result.lam * float(norm)
