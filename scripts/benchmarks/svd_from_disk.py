"""The top 5 singular vectors of a 61,440 x 17,884 matrix on disk, the size in Cevher's lecture.

    python scripts/benchmarks/svd_from_disk.py write A.npy     # 8.2 GiB of float64
    python scripts/benchmarks/svd_from_disk.py run A.npy

The matrix is U diag(1/√i) Vᵀ with 256 terms, plus Gaussian noise of spectral norm 0.1. Linux only.
"""

import argparse
import os
import threading
import time

import numpy as np
import psutil
import torch

import tracenorm_torch as tn

ROWS, COLUMNS, TERMS, CHUNK = 61_440, 17_884, 256, 512


def write(path):
    torch.manual_seed(0)
    left, right = (torch.linalg.qr(torch.randn(size, TERMS)).Q for size in (ROWS, COLUMNS))
    left *= torch.arange(1, TERMS + 1).rsqrt()
    with open(path, "wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (ROWS, COLUMNS)})
        for part in left.split(CHUNK):
            noise = torch.randn(len(part), COLUMNS)
            noise.addmm_(part, right.T, beta=0.1 / (ROWS**0.5 + COLUMNS**0.5)).double().numpy().tofile(file)
        os.fsync(file.fileno())


def own_memory():
    """Resident bytes, apart from pages of files, which the system drops when it needs the room."""
    memory = psutil.Process().memory_info()
    return memory.rss - memory.shared


def run(path):
    with open(path, "rb") as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)  # start with a cold page cache
    samples, done = [], threading.Event()

    def watch():
        while not done.wait(0.005):
            samples.append(own_memory())

    threading.Thread(target=watch, daemon=True).start()
    matrix, began = np.load(path, mmap_mode="r"), time.perf_counter()
    result = tn.linalg.svd(matrix, 5, seed=0)
    seconds = time.perf_counter() - began
    done.set()
    U, S, Vh = (part.numpy() for part in result)
    residual = np.linalg.norm(U.T @ matrix - S[:, None] * Vh, axis=1) / S
    print(f"{seconds:.1f} s, {result.passes} passes, own memory at most {max(samples) / 2**20:.0f} MiB")
    print(f"values {S.round(5)}, estimated error {result.error:.1e}, largest residual {residual.max():.1e}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["write", "run"])
    parser.add_argument("path")
    args = parser.parse_args()
    {"write": write, "run": run}[args.action](args.path)
