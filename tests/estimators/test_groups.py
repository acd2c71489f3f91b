"""Which of scikit-learn's ways bring `groups` to the estimator's inner folds."""

import numpy as np
import pytest
import sklearn
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score

from fair_dask import FAIRClassifier
from fair_dask.data.cohort import Cohort

PATIENTS = np.arange(48) // 4


@pytest.fixture
def seen(monkeypatch):
    """For each fit, the number of groups that it was given."""
    counts = []
    original = Cohort.of

    def noted(*arguments, group, **options):
        counts.append(0 if group is None else len(set(group)))
        return original(*arguments, group=group, **options)

    monkeypatch.setattr(Cohort, "of", noted)
    return counts


def test_without_routing_only_params_reach_the_estimator(table, y, seen):
    options = {"cv": GroupKFold(2), "groups": PATIENTS}
    cross_val_score(FAIRClassifier(2), table, y, **options)
    cross_val_score(FAIRClassifier(2), table, y, **options, params={"groups": PATIENTS})
    assert seen == [0, 0, 6, 6]


def test_a_grid_search_passes_groups_on_only_with_routing(table, y, seen):
    grid = {"n_features": [2]}
    GridSearchCV(FAIRClassifier(), grid, cv=GroupKFold(2)).fit(table, y, groups=PATIENTS)
    with sklearn.config_context(enable_metadata_routing=True):
        routed = FAIRClassifier().set_fit_request(groups=True)
        GridSearchCV(routed, grid, cv=GroupKFold(2)).fit(table, y, groups=PATIENTS)
    assert seen == [0, 0, 0, 6, 6, 12]
