"""Four methods side by side. Writes comparison.png, and needs matplotlib."""

from sklearn.ensemble import HistGradientBoostingRegressor
from sobol_cpi import CPI, LOCO, PFI, SobolCPI, datasets, plot_comparison

X, y, true_importance, _ = datasets.make_nonlinear(3000, 8, random_state=0)
model = HistGradientBoostingRegressor(max_iter=60).fit(X[:2000], y[:2000])
results = [
    method(model, random_state=0).fit(X[:2000], y[:2000]).importance(X[2000:], y[2000:])
    for method in (SobolCPI, LOCO, CPI, PFI)
]
print("true total Sobol indices:", true_importance.round(2))
plot_comparison(results).savefig("comparison.png", dpi=90)
