"""Brownian semistationary processes, X(t) = integral of g(t - s) sigma(s) dW(s) up to t."""

from roughpricer.bss.roughness import estimate_roughness
from roughpricer.bss.simulation import Paths, simulate
from roughpricer.model.kernels import CustomKernel, GammaKernel, PowerKernel, PowerLawKernel
from roughpricer.schemes.hybrid.covariance import cell_covariance
from roughpricer.schemes.hybrid.error import asymptotic_mse, rmse_reduction

__all__ = [
    "CustomKernel",
    "GammaKernel",
    "Paths",
    "PowerKernel",
    "PowerLawKernel",
    "asymptotic_mse",
    "cell_covariance",
    "estimate_roughness",
    "rmse_reduction",
    "simulate",
]
