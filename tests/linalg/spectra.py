"""Matrices with known singular values, and operators that wrap them as a user would."""

import torch

import tracenorm_torch as tn


def with_spectrum(values, rows, columns, dtype=torch.float32, seed=0):
    generator = torch.Generator().manual_seed(seed)
    values = torch.as_tensor(values, dtype=torch.float64)
    left, right = (
        torch.linalg.qr(torch.randn(size, len(values), generator=generator, dtype=torch.float64)).Q
        for size in (rows, columns)
    )
    return ((left * values) @ right.T).to(dtype)


def norm(matrix):
    return float(torch.linalg.matrix_norm(matrix.double(), 2))


def assert_orthonormal(columns):
    gram = columns.double().T @ columns.double()
    torch.testing.assert_close(gram, torch.eye(len(gram)).double(), rtol=0, atol=200 * torch.finfo(columns.dtype).eps)


class Counted(tn.linalg.LinearOperator):
    """A user's own operator, which counts its products."""

    def __init__(self, matrix):
        self.matrix, self.shape, self.dtype, self.calls = matrix, tuple(matrix.shape), matrix.dtype, 0

    def matmul(self, block):
        self.calls += 1
        return self.matrix @ block

    def rmatmul(self, block):
        self.calls += 1
        return self.matrix.T @ block


class Diagonal(tn.linalg.LinearOperator):
    """To a method that starts from Gaussian vectors, as hard as any matrix with these singular values."""

    def __init__(self, values):
        self.values, self.shape, self.dtype, self.calls = values, (len(values), len(values)), values.dtype, 0

    def matmul(self, block):
        self.calls += 1
        return self.values[:, None] * block

    rmatmul = matmul
