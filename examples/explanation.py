"""What drives a forecast of the course of diabetes? Writes the answer to diabetes.html."""

from sklearn.datasets import load_diabetes
from sklearn.linear_model import RidgeCV
from sobol_cpi import explain

data = load_diabetes(scaled=False)
X, y = data.data, data.target
model = RidgeCV().fit(X[:220], y[:220])
names = {name: [position] for position, name in enumerate(data.feature_names)}
report = explain(model, X[220:], y[220:], X_train=X[:220], features=names, random_state=0)
print(report)
report.to_html("diabetes.html")
print("The page is in diabetes.html.")
