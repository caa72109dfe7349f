"""Wide tables that are cut row by row, against the same tables cut response by response."""

import numpy as np
import pandas as pd
import pytest
from support import assert_same, fit, panel, widen

from ddimm_spark.plan import scan


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"blocks": 3, "groups": 2},
        {"blocks": "day", "groups": "cohort", "refine": 0},
        {"weights": "w", "offset": "x2"},
    ],
    ids=["uncut", "ranges", "columns", "weights"],
)
@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_counts_and_means_stand_for_the_responses(family, options, suffix, tmp_path, monkeypatch):
    wide = widen(panel(240, family=family, keep=0.8), ["y"]).assign(day=lambda d: d.id % 2, id=lambda d: d.id // 3)
    wide = wide.assign(
        cohort=wide.id % 2, w=wide.id % 4, x2=wide.groupby("id").x2.transform("first").mask(wide.id == 5)
    )
    wide.loc[wide.id == 7, wide.columns.str.startswith("y_")] = np.nan
    getattr(wide, f"to_{suffix}")(path := tmp_path / f"a.{suffix}", index=False)
    by_rows = fit(path, "y ~ x2 + arm", family=family, **options)
    monkeypatch.setattr(scan, "only_outcome_varies", lambda *_: False)
    expected = fit(path, "y ~ x2 + arm", family=family, **options)
    assert_same(by_rows, expected, within=1e-7)
    pd.testing.assert_frame_equal(by_rows.dropped, expected.dropped)
    np.testing.assert_allclose(by_rows.cell_params().iloc[:, 3:], expected.cell_params().iloc[:, 3:], rtol=1e-6)
    assert (len(by_rows.warnings), by_rows.blocks) == (len(expected.warnings), expected.blocks)
