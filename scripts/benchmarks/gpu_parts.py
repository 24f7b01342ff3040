"""What `gpu.py` runs and measures: the jobs, sized to the card, and the probes that race `tn.tune`."""

import platform
import time
import warnings
from functools import cached_property

import numpy as np
import probe
import scipy.sparse
import torch
import torch.nn.functional as F
from planted import planted
from sweep import Linear, logistic_strengths, split, sweep

import tracenorm_torch as tn
from tracenorm_torch.linalg import small
from tracenorm_torch.linalg.operators.sparse import csr_tensor
from tracenorm_torch.losses import multinomial
from tracenorm_torch.runtime.kernels import product
from tracenorm_torch.runtime.tensor_cores import reduced_precision

IMAGENET = {"rows": 1_281_167, "features": 2048, "classes": 1000, "images": 8192}
SMALL = {"rows": 4000, "features": 128, "classes": 20, "images": 64}
RANK = 500  # of the class means
CARD_SHARE, STATE_WIDTH = 0.8, 8 * RANK  # for X, and beside each row the numbers that a solver holds at that rank
DOCUMENT_SHARE, WORDS_A_FEATURE, DOCUMENT_WORDS = 1 / 4, 16, 48  # the sparse job, beside the dense one
CHUNK = 65536  # rows
SOLVING_SHARE = 0.7  # of a part's time; the rest is for the last proof and the checks
MOST_OBJECTIVE_ERROR = 1e-5  # relative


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


def documents(rows, words, classes, seed):
    """Rows of unit length. Most words follow Zipf's law, and the others belong to three topics that classes share."""
    fixed, random = np.random.default_rng(2**31), np.random.default_rng(seed)
    topics = fixed.integers(words, size=(classes // 2 + 4, 64))
    y, own = random.integers(classes, size=rows), (rows, DOCUMENT_WORDS // 6)
    chosen = fixed.integers(len(topics), size=(classes, 3))[y[:, None], random.integers(3, size=own)]
    common = words ** random.random((rows, DOCUMENT_WORDS - own[1]))
    columns = np.hstack([topics[chosen, random.integers(64, size=own)], common.astype(int) - 1]).ravel()
    values = np.full(len(columns), DOCUMENT_WORDS**-0.5, np.float32)
    places = np.repeat(np.arange(rows), DOCUMENT_WORDS), columns
    return scipy.sparse.csr_array((values, places), (rows, words)), torch.from_numpy(y)


def as_csr(X, device, dtype=torch.float32):
    starts, columns, values = (torch.from_numpy(part).to(device) for part in (X.indptr, X.indices, X.data))
    return csr_tensor(starts, columns, values.to(dtype), X.shape)


def sparse_probe_choices(X, y, device, dtype):
    """`probe.choices` for a SciPy matrix. Its rows are stored both ways, with products in `dtype`."""
    (fitted, held), y = split(y), y.to(device)
    shares, squares = torch.bincount(y).clamp(min=1) / len(y), torch.from_numpy(X.power(2).mean(0)).float().to(device)

    def stored(rows):
        parts = np.array_split(rows, 1 + len(rows) // CHUNK)
        return [(as_csr(X[at], device, dtype), as_csr(X[at].T.tocsr(), device, dtype), y[at, None]) for at in parts]

    fitted_parts, held_parts = stored(fitted), stored(held)

    def fit(C, start, on_all_rows):
        parts, rows = (fitted_parts + held_parts, len(y)) if on_all_rows else (fitted_parts, len(fitted))

        def objective(point):
            loss, gradient, weights = 0.0, torch.zeros_like(point), point[:-1].to(dtype)
            for Z, transposed, labels in parts:
                logs = (Z @ weights).float().add_(point[-1]).log_softmax(1)
                loss -= logs.gather(1, labels).sum(dtype=torch.float64)
                residual = (
                    logs.clamp_(min=probe.LEAST_LOG).exp_().scatter_add_(1, labels, logs.new_full(labels.shape, -1))
                )
                gradient[:-1] += transposed @ residual.to(dtype)
                gradient[-1] += residual.sum(0)
            gradient[:-1].add_(point[:-1], alpha=1 / C)
            return float(loss + point[:-1].square().sum() / (2 * C)) / rows, gradient.div_(rows)

        start = start or Linear(shares.new_zeros(len(squares), len(shares)), shares.log())
        diagonal = torch.vstack([torch.outer(squares, shares) + 1 / (C * rows), shares])
        point = probe.lbfgs(objective, torch.vstack([start.weights, start.bias]), lambda gradient: gradient / diagonal)
        return Linear(point[:-1], point[-1])

    return sweep(fit, logistic_strengths(float(np.mean(X.data**2))), as_csr(X[held], device), y[held])


class Parts:
    """Each part tells its facts as they come, and returns what went wrong, if anything did."""

    def __init__(self, processes, **sizes):
        self.processes, self.device = processes, torch.device("cuda" if has_gpu() else "cpu")
        given = {name: size for name, size in sizes.items() if size is not None}
        self.sizes = (IMAGENET if has_gpu() else SMALL) | given
        if has_gpu() and "rows" not in given:
            card = min(processes.gather(torch.cuda.get_device_properties(self.device).total_memory))
            row_bytes = 4 * (self.sizes["features"] + STATE_WIDTH)
            self.sizes["rows"] = min(self.sizes["rows"], int(CARD_SHARE * card) // row_bytes)

    def run(self, part, seconds, tell):
        self.deadline, self.tell = time.monotonic() + seconds, tell
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", tn.ConvergenceWarning)  # the report has the status
            return getattr(self, part)() or "ok"

    def machine(self):
        """Versions, and the speed of the operations that a fit is made of."""
        self.tell(gpu=torch.cuda.get_device_name() if has_gpu() else None, processes=self.processes.size, **self.sizes)
        self.tell(tracenorm_torch=tn.__version__, torch=str(torch.__version__), system=platform.platform())
        X, y = self.test
        weights = X[torch.arange(self.sizes["classes"], device=self.device) % len(X)].T / X.shape[1]
        work, exact = 2e-12 * X.numel() * weights.shape[1], X.double() @ weights.double()
        for name, is_precision_reduced in {"float32_product": False, "steering_product": True}.items():
            with reduced_precision(is_precision_reduced):
                seconds, scores = timed(lambda: product(X, weights), repeats=5)
            self.tell(**{name: {"tflops": work / seconds, "error": float((scores - exact).norm() / exact.norm())}})

        self.tell(uses_triton=multinomial.suits_triton(scores))
        self.tell(softmax_seconds=timed(lambda: tn.losses.Multinomial().value_and_gradient(scores, y), repeats=5)[0])
        self.tell(unfused_softmax_seconds=timed(lambda: multinomial._unfused(scores, y), repeats=5)[0])
        gram = small.placed(X.T @ X)
        self.tell(eigh_of_features_seconds=timed(lambda: small.eigh(gram), repeats=1)[0])
        self.tell(svd_of_rank_seconds=timed(lambda: small.svd(gram[:RANK, :RANK]), repeats=1)[0])

    def fit(self):
        return self._fit(self.train[0])

    def full_precision(self):
        return self._fit(self.train[0], solver=tn.BlockConditionalGradient(precision="full"))

    def streamed_float16(self):
        """From the host, under a budget that holds only a part of X."""
        half = self.train[0].half().cpu()
        return self._fit(half, device=self.device, memory_budget=max(half.nbytes // 2, 2**20))

    def float64(self):
        """From the host, as NumPy and CSV files give it. It has a quarter of the rows."""
        return self._fit(self.train[0][: len(self.train[0]) // 4].cpu().double(), device=self.device)

    def tune(self):
        return self._tune(*self.train, self.test)

    def probe(self):
        """The rival: L2 logistic regression with half-precision products, tuned on held-out rows and refitted."""
        X, y = self.train
        return self._race(lambda: probe.choices(X, y), self.test)

    def sparse_tune(self):
        X, y = self._documents(seed=1 + self.processes.index)
        return self._tune(as_csr(X, self.device), y, self.sparse_test)

    def sparse_probe(self):
        X, y = self._documents(seed=1)
        dtype = probe.product_dtype(self.device) if has_gpu() else torch.float32  # a CPU has no such sparse product
        return self._race(lambda: sparse_probe_choices(X, y, self.device, dtype), self.sparse_test)

    def images(self):
        if count := self.sizes["images"]:
            generator = torch.Generator().manual_seed(0)
            images = torch.randint(256, (count, 64, 64, 3), dtype=torch.uint8, generator=generator).numpy()
            encoder = tn.features.FisherEncoder.fit(images[:256], seed=0, device=self.device)
            self.tell(fisher_images_a_second=count / timed(lambda: encoder.encode(images))[0])

    @cached_property
    def train(self):
        return self._planted(self.sizes["rows"], seed=1 + self.processes.index)

    @cached_property
    def test(self):
        return self._planted(min(CHUNK, self.sizes["rows"]), seed=0)

    @cached_property
    def sparse_test(self):
        X, y = self._documents(seed=0)
        return as_csr(X[:CHUNK], self.device), y[:CHUNK].to(self.device)

    def _documents(self, seed):
        rows, words = int(DOCUMENT_SHARE * self.sizes["rows"]), WORDS_A_FEATURE * self.sizes["features"]
        return documents(rows, words, self.sizes["classes"], seed)

    def _planted(self, rows, seed):
        features, classes = self.sizes["features"], self.sizes["classes"]
        return planted(rows, features, classes, min(RANK, classes // 2 + 1), seed, self.device)

    def _options(self):
        """For a timed run, which starts with the kernels loaded and a new peak of memory."""
        if has_gpu():
            X, y = self._planted(64, seed=0)
            tn.losses.Multinomial().value_and_gradient(product(X, X.new_zeros(X.shape[1], self.sizes["classes"])), y)
            small.eigh(torch.eye(8, dtype=torch.float64, device=self.device))
            torch.cuda.reset_peak_memory_stats()
        history = []

        def record(line):
            history.append({name: getattr(line, name) for name in ("seconds", "objective", "estimated_gap", "rank")})
            self.tell(history=history)

        seconds = self.processes.agree(SOLVING_SHARE * max(0.0, self.deadline - time.monotonic()))
        return {"seed": 0, "max_seconds": seconds, "callback": record, "process_group": self.processes.group}

    def _fit(self, X, **options):
        y, options = self.train[1][: len(X)], self._options() | options
        seconds, result = timed(lambda: tn.fit(X, y, lam_ratio=0.1, **options))
        self.tell(**self._facts(result, seconds, self.test))
        error = result.objective / self._objective_in_float64(result, X, y) - 1
        self.tell(objective_error=error)
        if not abs(error) <= MOST_OBJECTIVE_ERROR:
            return "wrong objective"
        return None if result.converged else f"stopped at {result.status}"

    def _tune(self, X, y, test):
        options = self._options()
        seconds, tuned = timed(lambda: tn.tune(X, y, **options))
        settings = {name: repr(value) for name, value in tuned.settings.items()}
        self.tell(trials=len(tuned.trials), settings=settings, **self._facts(tuned.best, seconds, test))
        return None if tuned.best.converged else f"stopped at {tuned.best.status}"

    def _race(self, choices, test):
        """The probe's last choice within the time that `tune` would have."""
        limit = self._options()["max_seconds"]

        def last_choice():
            stop = time.monotonic() + limit
            for choice in choices():
                if time.monotonic() > stop:
                    return choice, "stopped at max_seconds"
            return choice, None

        seconds, (choice, outcome) = timed(last_choice)
        self.tell(C=choice.C, **self._measures(choice.model, seconds, test))
        return outcome

    def _facts(self, result, seconds, test):
        names = ("status", "note", "iterations", "objective", "gap", "probabilistic")
        facts = {name: getattr(result, name) for name in names} | {"rank": result.model.rank}
        left, right, bias = (part.detach().float() for part in result.model.parameters())
        return facts | self._measures(Linear(left @ right.T, bias), seconds, test)

    def _measures(self, model, seconds, test):
        peak = torch.cuda.max_memory_allocated() / 2**30 if has_gpu() else None
        accuracy = float((model(test[0]).argmax(1) == test[1]).double().mean())
        return {"seconds": seconds, "peak_gib": peak, "test_accuracy": accuracy}

    def _objective_in_float64(self, result, X, y):
        left, right, bias = (part.detach().double() for part in result.model.parameters())
        total = sum(
            F.cross_entropy(rows.to(self.device).double() @ left @ right.T + bias, labels, reduction="sum")
            for rows, labels in zip(X.split(CHUNK), y.split(CHUNK), strict=True)
        )
        norm = torch.linalg.svdvals(torch.linalg.qr(left.cpu()).R @ torch.linalg.qr(right.cpu()).R.T).sum()
        return float(self.processes.sum(total)) / (self.processes.size * len(y)) + result.lam * float(norm)
