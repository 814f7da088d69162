"""The figures that Coullon and Webber (arXiv 2010.15181) report. IATs are in solver calls."""

#: Table 1: omega on the advection problem, by the number of stretched modes.
STEP_SIZES = {0: 0.04, 1: 0.05, 5: 0.15, 10: 0.6, 20: 1.0}

#: The number of modes that the paper's rule gives.
MODES = {"advection": 10, "langevin": 5}

#: The rows of Tables 2 and 3: scalars by name, and KL coefficients counted from 1.
OBSERVABLES: dict[str, list[str | int]] = {
    "advection": ["c", 1, 5, 15, 100],
    "langevin": ["log_alpha", "log_sigma", 1, 10, 100],
}

#: The columns of Tables 2 and 3, by the name of the experiment that repeats each.
IATS = {
    "advection": {
        "advection-pcn": [360_000, 390_000, 290_000, 280_000, 310_000],
        "advection-m0": [130_000, 110_000, 46_000, 30_000, 43_000],
        "advection-m1": [50_000, 30_000, 55_000, 16_000, 20_000],
        "advection-m5": [7_700, 6_800, 11_000, 12_000, 11_000],
        "advection-m10": [1_500, 1_400, 1_100, 1_000, 1_100],
        "advection-m20": [4_300, 3_100, 1_900, 1_200, 1_400],
    },
    "langevin": {
        "langevin-pcn": [51_000, 26_000, 5_700, 5_900, 5_800],
        "langevin-hybrid": [38_000, 22_000, 1_500, 1_600, 1_200],
        "langevin-joint8": [23_000, 18_000, 6_300, 2_800, 2_500],
        "langevin-joint100": [11_000, 6_600, 1_000, 2_000, 1_800],
        "langevin-fes": [12_000, 8_100, 1_600, 390, 300],
    },
}
