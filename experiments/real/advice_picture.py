"""The manual's picture of a kernel from a real advice study. The file is not shipped; see docs/results.md."""

import argparse
from pathlib import Path

from studies import analyze_advice

import opinion_torch as ot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, help="where advice_dates.csv is")
parser.add_argument("--out", type=Path, default=Path("docs/pictures/advice.png"))
options = parser.parse_args()

ax = ot.plot_kernel(analyze_advice(options.folder, "advice_dates.csv"))
ax.set(xlim=(0, 80), xlabel="distance to the advice, in years", ylabel="θ (weight on the advice)")
ax.figure.savefig(options.out, dpi=100)
