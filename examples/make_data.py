"""Simulate the example tables, with NumPy and SciPy alone: python examples/make_data.py [FOLDER]"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp


def sites(rng: np.random.Generator) -> tuple[str, pd.DataFrame]:
    """Surveys of villages in which an infection of 5 steps has settled."""
    gammas = {"coast": 0.21, "hills": 0.3, "lake": 0.55, "delta": 1.5}
    rows = []
    for district, gamma in gammas.items():
        level = 0.5
        for _ in range(5000):
            risk = -5 * np.expm1(-gamma * level)
            level = risk / (1 + risk)
        for village, examined in enumerate(rng.integers(20, 200, 8), 1):
            rows.append(
                (f"{district} {village}", district, examined, rng.binomial(examined, level))
            )
    truth = "; ".join(f"{district} {gamma}" for district, gamma in gammas.items())
    table = pd.DataFrame(rows, columns=["village", "district", "examined", "positive"])
    return f"delay_sis with sigma = 5 and gamma: {truth}", table


def epidemic(rng: np.random.Generator) -> tuple[str, pd.DataFrame]:
    """The number ill each day, and the new cases of which 40% are reported."""
    days = np.arange(31)

    def slopes(t: float, state: np.ndarray) -> list[float]:
        x, y = state
        return [-0.9 * x * y / 2000, 0.9 * x * y / 2000 - 0.3 * y]

    x, y = solve_ivp(slopes, (0, days[-1]), [1995, 5], t_eval=days, rtol=1e-10, atol=1e-10).y
    table = pd.DataFrame(
        {
            "date": pd.date_range("2024-03-01", periods=days.size).strftime("%Y-%m-%d"),
            "ill": rng.poisson(y),
            "reported": pd.array([None, *rng.poisson(-0.4 * np.diff(x))], "Int64"),
        }
    )
    return "sir.py with beta = 0.9; mu = 0.3; reporting = 0.4 for new cases; Poisson noise", table


def households(rng: np.random.Generator) -> tuple[str, pd.DataFrame]:
    """Reed–Frost chains in 150 households of each size, after a season of outside infection."""
    rows = []
    for size in range(2, 6):
        ill = rng.binomial(size, 0.1, 150)
        left = size - ill
        while ill.any():
            ill = rng.binomial(left, 1 - (1 - 0.3) ** ill)
            left -= ill
        tally = np.bincount(size - left, minlength=size + 1)
        rows += [(0, size, cases, count) for cases, count in enumerate(tally)]
    columns = ["initial_infectives", "initial_susceptibles", "further_cases", "households"]
    return "reed_frost with p = 0.3 and community = 0.1", pd.DataFrame(rows, columns=columns)


def write_all(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for seed, simulate in enumerate((sites, epidemic, households)):
        truth, table = simulate(np.random.default_rng(seed))
        rows = table.to_csv(index=False, lineterminator="\n")
        text = f"# Simulated by make_data.py from {truth}\n{rows}"
        (folder / f"{simulate.__name__}.csv").write_text(text, encoding="utf-8", newline="")


if __name__ == "__main__":
    write_all(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent)
