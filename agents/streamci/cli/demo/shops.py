"""The simulated shops, whose true coefficients are known."""

import numpy as np

from streamci.cli.producing import Sender

SHOPS = 100
TOTALS = (30, 60, 125, 250, 500, 1000, 1500, 2000)  # each shop's rows after each round
MODEL = "shops"
CONFIG = f"""
[[model]]
name = "{MODEL}"
keys = "shop-*"
"""


class Shops:
    """Daily sales, on raw features and with noise that grows with the visitors."""

    def __init__(self, repeatable: bool):
        self.rows = 0
        self._rng = np.random.default_rng(0)
        centres = np.array([200, -3, 0.05, -12])
        self.truths = (centres * self._rng.uniform(0.5, 1.5, (SHOPS, 4))).round(3)
        if not repeatable:
            self._rng = np.random.default_rng()

    def send(self, sender: Sender, total: int) -> None:
        rng, size = self._rng, total - self.rows
        for shop, truth in enumerate(self.truths):
            price, visitors = rng.uniform(10, 30, size).round(2), rng.integers(500, 5000, size)
            rain = rng.random(size) < 0.3
            noise = visitors / 100 * rng.standard_normal(size)
            sales = truth @ [np.ones(size), price, visitors, rain] + noise
            names = ("intercept", "price", "visitors", "rain")
            batch = {
                "x": {"price": price, "visitors": visitors, "rain": rain},
                "y": sales.round(2),
                "truth": dict(zip(names, truth.tolist(), strict=True)),
            }
            sender.send(f"shop-{shop}", batch)
        sender.flush()
        self.rows = total
