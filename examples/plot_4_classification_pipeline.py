"""
A whole classification pipeline
===============================

Will a new head of government stay in power for ten years? The table of Cheibub, Gandhi and Vreeland
has the leaders of about 200 countries since 1946. It mixes numbers and text, its classes are
unequal, and leaders of one country are alike. We select columns, tune and validate the pipeline on
countries that it has not seen, and then serve it.
"""

# %%
import pickle

import pandas as pd
import sklearn
from lifelines.datasets import load_dd
from matplotlib import pyplot
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import PrecisionRecallDisplay, RocCurveDisplay
from sklearn.model_selection import GridSearchCV, StratifiedGroupKFold
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from sksmi import StepwiseFDRSelector

leaders = load_dd().query("start_year <= 1998").sort_values("start_year", kind="stable")
country = leaders["ctryname"]
y = leaders["duration"] >= 10

# Nothing is known of the predecessor of each country's first leader.
predecessor = leaders.groupby(country).shift()
X = leaders[["un_continent_name", "regime", "start_year"]].assign(
    previous_democracy=predecessor["democracy"],
    previous_years=predecessor["duration"],
    earlier_leaders=leaders.groupby(country).cumcount(),
)
print(f"{y.sum()} of {len(y)} leaders stayed, in {country.nunique()} countries")
print(pd.DataFrame({"dtype": X.dtypes, "missing": X.isna().sum()}))

# %%
# The selector goes first, on the raw table. It hands on the chosen columns without missing values,
# and text stays text. Each fold may choose other columns, so the ``ColumnTransformer`` picks them
# by dtype, not by name.
#
# Deal with unequal classes in the classifier. The selector's test needs no reweighting.
selector = StepwiseFDRSelector(random_state=0)
encoder = make_column_transformer(
    (StandardScaler(), make_column_selector(dtype_include="number")),
    remainder=OneHotEncoder(handle_unknown="ignore", sparse_output=False),
)
pipeline = Pipeline(
    [
        ("select", selector),
        ("encode", encoder),
        ("classify", LogisticRegression(class_weight="balanced")),
    ]
)

# %%
# The false discovery rate ``alpha`` is tuned like any parameter. With metadata routing, the
# countries reach both the splitter and the selector, whose test then allows for them. The best
# score of a search is too good, so a quarter of the countries are held out from it.
train, test = next(StratifiedGroupKFold(4).split(X, y, country))
grid = {"select__alpha": [0.01, 0.2]}
search = GridSearchCV(pipeline, grid, scoring="average_precision", cv=StratifiedGroupKFold(3))

with sklearn.config_context(enable_metadata_routing=True):
    selector.set_fit_request(groups=True)
    search.fit(X.iloc[train], y.iloc[train], groups=country.iloc[train])
print(search.best_params_, search.best_estimator_["select"].selected_groups_)

figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 4.5), layout="constrained")
held_out = (search, X.iloc[test], y.iloc[test])
RocCurveDisplay.from_estimator(*held_out, name="Pipeline", plot_chance_level=True, ax=left)
PrecisionRecallDisplay.from_estimator(*held_out, name="Pipeline", plot_chance_level=True, ax=right)
figure.suptitle("Ten years in power, in countries that the pipeline has not seen")
pyplot.show()

# %%
# To serve the pipeline, pickle it. A new row needs all the columns of ``fit``, but any of them may
# be missing. Balanced class weights inflate the probabilities, so use these to rank leaders; the
# next example makes a calibrated risk.
served = pickle.loads(pickle.dumps(search.best_estimator_))
new_leader = pd.DataFrame([{"regime": "Monarchy", "start_year": 1990, "previous_years": 12}])
print(served.predict_proba(new_leader.reindex(columns=X.columns)).round(2))
