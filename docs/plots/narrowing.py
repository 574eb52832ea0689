"""Draws the README's picture: python docs/plots/narrowing.py"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from core import Model
from streamci.study.tables import flights

FEATURES = ["dep_delay", "distance", "air_time"]

# Shuffled, as the year's seasons would otherwise move the answer itself.
table = flights()[["carrier", "arr_delay", *FEATURES]].dropna().sample(frac=1, random_state=0)
figure, axes = plt.subplots(figsize=(8, 3.4), layout="constrained")
for carrier, name in (("UA", "United"), ("EV", "ExpressJet")):
    rows, model, path = table[table["carrier"] == carrier], Model(), []
    counts = np.unique(np.geomspace(40, len(rows), 150).astype(int))
    for n in counts:
        model.update(rows[FEATURES][model.n : n], rows["arr_delay"][model.n : n])
        path.append(model.result().intervals[3][1:])
    estimate, _, lower, upper = np.transpose(path)
    axes.plot(counts, estimate, label=name)
    axes.fill_between(counts, lower, upper, alpha=0.25)
axes.set(xscale="log", xlabel="flights seen", ylabel="minutes of delay per minute in the air")
axes.set_title("95% intervals for one coefficient, as New York's 2013 flights stream in at random")
axes.legend(frameon=False)
axes.spines[["top", "right"]].set_visible(False)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
