"""Implied vols of the paper's model, from a separate implementation with 3,000,000 paths.

By maturity: log-strikes; vols at 500 steps of the hybrid scheme; vols in continuous time,
extrapolated from 2,048 and 8,192 steps and good to a further 1 bp; each with standard errors.
"""

SMILES = {
    0.041: {
        "log_strikes": [-0.15, -0.075, 0.0, 0.025, 0.05],
        500: ([0.37454, 0.29913, 0.21337, 0.18301, 0.15725], [0.00012, 4e-05, 3e-05, 3e-05, 4e-05]),
        "continuous": (
            [0.37487, 0.29949, 0.21338, 0.18254, 0.15559],
            [0.0002, 7e-05, 5e-05, 5e-05, 6e-05],
        ),
    },
    0.25: {
        "log_strikes": [-0.35, -0.1787, 0.0, 0.05, 0.1041, 0.16],
        500: (
            [0.37202, 0.29626, 0.20633, 0.18004, 0.15676, 0.14579],
            [0.0001, 4e-05, 3e-05, 3e-05, 4e-05, 6e-05],
        ),
        "continuous": (
            [0.37246, 0.29672, 0.20634, 0.17952, 0.15484, 0.14174],
            [0.00017, 7e-05, 6e-05, 6e-05, 6e-05, 8e-05],
        ),
    },
    1.0: {
        "log_strikes": [-0.5, -0.25, 0.0, 0.1, 0.2, 0.3],
        500: (
            [0.32657, 0.26573, 0.19833, 0.17139, 0.15176, 0.145],
            [6e-05, 4e-05, 4e-05, 4e-05, 4e-05, 6e-05],
        ),
        "continuous": (
            [0.32714, 0.2662, 0.19834, 0.17065, 0.1492, 0.14003],
            [0.0001, 7e-05, 6e-05, 6e-05, 7e-05, 9e-05],
        ),
    },
}

#: The continuous-time model, from a separate NumPy implementation of the averaged scheme with 128
#: and 256 steps. Each is (hurst, eta, rho, xi, decay), the maturity, log-strikes and vols. Their
#: standard errors are at most 0.6 bp, and they moved by at most 0.8 bp from half the steps.
PRECISE_SMILES = {
    "one year": (
        (0.07, 1.9, -0.9, 0.055225, 0.0),
        1.0,
        [-0.5, -0.25, 0, 0.1, 0.2, 0.3],
        [0.327091, 0.266097, 0.198230, 0.170544, 0.149119, 0.140030],
    ),
    "three months": (
        (0.07, 1.9, -0.9, 0.055225, 0.0),
        0.25,
        [-0.35, -0.1787, 0, 0.05, 0.1041, 0.16],
        [0.372709, 0.296637, 0.206249, 0.179430, 0.154775, 0.141759],
    ),
    "decay": (
        (0.29, 2.2, -0.74, 0.04, 1.0),
        2.0,
        [-0.6, -0.3, 0, 0.15, 0.3],
        [0.278670, 0.222686, 0.160530, 0.131882, 0.120113],
    ),
}
