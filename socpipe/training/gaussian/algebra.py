"""Linear algebra that survives repeated points and ill-conditioned matrices."""

import torch
from torch import Tensor

from socpipe.errors import SocpipeError


def cholesky(matrix: Tensor, least_jitter: float = 0.0) -> Tensor:
    """The lower factor, after the least addition to the diagonal that lets it exist."""
    size = matrix.diagonal().mean().detach()
    for jitter in (least_jitter, 1e-9, 1e-7, 1e-5, 1e-3):
        factor, failed = torch.linalg.cholesky_ex(matrix + jitter * size * identity_like(matrix))
        if failed.is_meta or not failed:
            return factor  # type: ignore[no-any-return]
    raise SocpipeError("The GP's covariance is not finite. Try another kernel, or fewer inputs.")


def solve_lower(factor: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, right, upper=False)  # type: ignore[no-any-return]


def times_transpose(matrix: Tensor) -> Tensor:
    if matrix.requires_grad or not matrix.is_cpu:
        return matrix @ matrix.T
    # NumPy sees that the product is symmetric, and works out only half of it.
    return torch.from_numpy((values := matrix.numpy()) @ values.T)


def identity_like(matrix: Tensor) -> Tensor:
    return torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
