from pathlib import Path

import symobs

from ..arguments import OutFolder, Seed


def command(out: OutFolder = Path("demo"), seed: Seed = 0) -> None:
    """Run the main job on a simulated digester, and write its report."""
    estimate = symobs.demo(out, seed=seed)
    print(f"Estimated the feed and the biomass from {len(estimate.time)} simulated gas readings.")
    print(f"Open {out / 'report.html'}. The numbers are in {out / 'estimates.csv'}.")
