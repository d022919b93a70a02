"""Run the papers' study files whole, and compare every entry with an independent recomputation.

python -m benchmarks.published_tables
"""

import numpy as np

import ssrjax as ssr
from tests.simulation.published import pandit_kantu, shawky_khan


def main():
    ssr.configure()
    tables = {"Shawky & Khan, Table 2": shawky_khan}
    tables |= {f"Pandit & Kantu, Table {n}": lambda n=n: pandit_kantu(n, range(4), 100_000) for n in range(1, 6)}
    print("Differences, in Monte Carlo standard errors:")
    for title, run in tables.items():
        scores = np.abs(run())
        rms = np.mean(scores**2) ** 0.5
        print(f"{title}: {len(scores)} entries, rms {rms:.2f}, worst {scores.max():.2f}", flush=True)


if __name__ == "__main__":
    main()
