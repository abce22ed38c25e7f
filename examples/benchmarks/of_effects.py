"""The benchmark of a curve of effects."""

from functools import partial

import numpy as np
import pandas as pd
from timing import Settings, Table, peak_megabytes, show
from workloads import MODELS, Workload

from sksmi import Imputations, PooledEstimator, inference


def effects(settings: Settings) -> Table:
    """Fifty values of a spline that interacts with another incomplete column."""
    yield ["workload", "the fit", "peak memory", "the fit and the curve", "peak memory"]
    for family in ("linear", "logistic"):
        work = settings.size(Workload(family, 50_000, 10, 20, 0.3))
        arrays, y = work.generate()
        imputations = Imputations(
            [pd.DataFrame(np.asarray(array)).add_prefix("v") for array in arrays]
        )
        model = PooledEstimator(MODELS[family], formula="cr(v0, df=4) * v1 + . - v0")
        tasks = (
            partial(model.fit, imputations, y),
            partial(inference.effects, model, imputations, y, column="v0"),
        )
        fit, curve = settings.race(*tasks, rounds=3)
        memory = list(map(peak_megabytes, tasks))
        yield [str(work), show(fit), memory[0], show(curve, fit), memory[1]]
