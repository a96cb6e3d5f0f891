"""A crash, a merger and a cash bid, each as an update of the model that the one before left.

Needs pandas. Given a file name, it also draws what the three did together, which needs Matplotlib.
"""

import sys

import numpy as np
import pandas as pd

import lowrank_sdls as sdls

n, rng = 3000, np.random.default_rng(0)
tickers = pd.Index(["Buyer", "Target", "Bid for", *(f"S{i:04}" for i in range(3, n))])
sector = pd.Series(np.resize(["Chemicals"] * 2 + ["Software", "Banks", "Energy"], n), tickers)
styles = pd.DataFrame(rng.normal([1, 0], [0.3, 1], (n, 2)), tickers, ["Market", "Size"])
model = sdls.FactorModel(
    styles.join(pd.get_dummies(sector, dtype=float)),
    pd.Series(rng.uniform(0.15, 0.4, n) ** 2, tickers),
    np.diag([0.15, 0.03, 0.08, 0.08, 0.08, 0.08]) ** 2,
)

books = pd.get_dummies(sector) / sector.value_counts()
books["market"] = 1 / n
for name in tickers[:3]:
    books[name] = 1.0 * (tickers == name)

events = {
    "A crash, led by the banks": [
        sdls.Volatility(books["market"], equal=0.3),
        sdls.Beta(books["Banks"], books["market"], equal=1.3),
    ],
    "A merger paid in shares": [sdls.Correlation("Buyer", "Target", equal=0.95)],
    "A cash bid": [sdls.Volatility("Bid for", equal=0.03)],
}

X, moved = model, {}
for event, views in events.items():
    result = sdls.update_model(X, views)
    ratios = np.sqrt(result.X.diagonal() / X.diagonal())
    X, moved[event] = result.X, int((abs(ratios - 1) > 0.1).sum())
    print(f"\n{event}. success: {result.success}", result.summary(), sep="\n")
    print(result.changes(books, top=3).to_frame().round(3).to_string())
    print(f"Stocks whose volatility moved by more than a tenth: {moved[event]:,}")

together = sdls.update_model(model, [view for views in events.values() for view in views])
changes = together.changes(books, top=4)
print("\nAll three at once:", changes.attribution.round(4).to_string(), sep="\n")
if sys.argv[1:]:
    changes.plot().figure.savefig(sys.argv[1], dpi=90)

crash, merger, bid = moved.values()
assert together.success and crash > n / 2 and merger == 0 and bid == 1
