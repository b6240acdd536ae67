"""The figures that De Ridder, Grassi and Morzenti (2022) print in their tables 4 to 7."""

import numpy as np

COLUMNS = ("true", "Q full", "Q basic", "Q none", "R full", "R basic", "R none")
"""Output is quantity (Q) or revenue (R); the first stage is full, basic or none."""

TABLE_4 = {
    "v": (0.32, 0.32, 0.32, 0.38, 0.39, 0.39, 0.47),
    "k": (0.48, 0.47, 0.47, 0.45, 0.28, 0.28, 0.25),
    "vv": (0.009, 0.01, 0.008, 0.021, 0.021, 0.02, 0.036),
    "kk": (0.009, 0.009, 0.007, 0.011, -0.001, -0.001, 0.002),
    "vk": (-0.017, -0.019, -0.016, -0.029, -0.026, -0.024, -0.039),
    "elasticity": (0.309, 0.312, 0.31, 0.324, 0.32, 0.319, 0.334),
}
TABLE_5 = {
    "correlation": (1.0, 1.0, 1.0, 0.66, 0.69, 0.73, 0.4),
    "mean": (0.258, 0.266, 0.263, 0.3, 0.286, 0.286, 0.312),
    "s.d.": (0.065, 0.064, 0.067, 0.102, 0.108, 0.105, 0.201),
    "median": (0.213, 0.22, 0.218, 0.225, 0.206, 0.208, 0.184),
}
TABLE_6 = {
    # Pearson and Spearman
    "true and Q full": (1.0, 0.99),
    "true and Q basic": (1.0, 1.0),
    "true and Q none": (0.66, 0.61),
    "true and R full": (0.69, 0.65),
    "true and R basic": (0.73, 0.69),
    "true and R none": (0.4, 0.39),
    "Q full and Q basic": (0.99, 0.98),
    "Q full and Q none": (0.72, 0.69),
    "Q full and R full": (0.75, 0.72),
    "Q full and R basic": (0.79, 0.76),
    "Q full and R none": (0.48, 0.48),
    "Q basic and Q none": (0.62, 0.56),
    "Q basic and R full": (0.66, 0.6),
    "Q basic and R basic": (0.7, 0.64),
    "Q basic and R none": (0.36, 0.33),
    "Q none and R full": (1.0, 1.0),
    "Q none and R basic": (0.99, 0.99),
    "Q none and R none": (0.95, 0.96),
    "R full and R basic": (1.0, 1.0),
    "R full and R none": (0.94, 0.94),
    "R basic and R none": (0.92, 0.92),
}
TABLE_7 = {
    # The row for the materials share is that for the profit rate, negated.
    "profit rate": (0.0196, 0.0195, 0.0198, 0.0259, 0.026, 0.0252, 0.0344),
    "market share": (0.0614, 0.0616, 0.0615, 0.0871, 0.0855, 0.082, 0.122),
}


def mean_log_capital() -> float:
    """The paper's units, on which a translog's linear coefficients depend, and which it omits.

    Each column of table 4 says that elasticity = v + 2 vv x mean(log V) + vk x mean(log K).
    """
    rows = {name: np.array(values) for name, values in TABLE_4.items()}
    slopes = np.column_stack([2 * rows["vv"], rows["vk"]])
    return float(np.linalg.lstsq(slopes, rows["elasticity"] - rows["v"])[0][1])
