"""Brownian semistationary processes, X(t) = integral of g(t - s) sigma(s) dW(s) up to t."""

from roughpricer.bss.roughness import estimate_roughness
from roughpricer.bss.simulation import Paths, simulate
from roughpricer.schemes.covariance import cell_covariance
from roughpricer.schemes.error import asymptotic_mse, rmse_reduction
from roughpricer.schemes.kernels import CustomKernel, GammaKernel, PowerKernel, PowerLawKernel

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
