"""Which measurements predict the course of diabetes, given all the others?"""

from sklearn.datasets import load_diabetes
from sklearn.linear_model import RidgeCV
from sobol_cpi import SobolCPI, cross_importance

data = load_diabetes()
columns = {name: [position] for position, name in enumerate(data.feature_names)}
# The blood lipids s1 to s4 almost determine one another, so they are also scored as one.
features = columns | {"lipids s1-s4": [4, 5, 6, 7]}
method = SobolCPI(RidgeCV(), features=features, test="rank", random_state=0)
result = cross_importance(method, data.data, data.target)
print(result)
