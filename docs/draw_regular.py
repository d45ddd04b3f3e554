"""Draws regular.png, the picture that opens the manual."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import pymc_regularity as pr

technology = pr.Translog(["energy", "rest"]).bind([0, 0.45, 0.21])
prices = {"energy": np.linspace(0.25, 8, 400), "rest": 1.0}
is_regular = technology.elasticities(prices)[:, 0, 0] <= 0
curves = {"Cost": technology.cost(prices), "Demand for energy": technology.demands(prices)[:, 0]}

figure, axes = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
for ax, (title, curve) in zip(axes, curves.items(), strict=True):
    ax.plot(prices["energy"], curve.where(is_regular), "C0", lw=2.5, label="regular")
    ax.plot(prices["energy"], curve.where(~is_regular), "C3--", lw=2.5, label="not concave")
    ax.set(title=title, xlabel="Price of energy")
axes[0].legend()
figure.savefig(Path(__file__).with_name("regular.png"), dpi=110)
