"""Which curves a hypothesis is about, and the tests of all of a term's curves at once."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict

import numpy as np
import pandas as pd

from ddimm_spark.curves.fitted import FittedCurves, Mix
from ddimm_spark.errors import InputError
from ddimm_spark.gmm.distributions import Test
from ddimm_spark.results.hypotheses import Hypothesis, constraints
from ddimm_spark.results.terms import terms


def mixes(fitted: FittedCurves, contrast: Hypothesis | None) -> list[Mix]:
    """Give the curves that a contrast names, or without one each curve by itself."""
    if contrast is None:
        return fitted.each
    names, matrix, values = constraints(contrast, fitted.names)
    for name, row in zip(names, matrix, strict=True):
        if not row[: len(fitted.each)].any():
            raise InputError(f"{name} involves no curve, so it is the same at all times. Use contrast() for it.")
    return [Mix(name, tuple(row), value) for name, row, value in zip(names, matrix, values, strict=True)]


def tests(fitted: FittedCurves, contrast: Hypothesis | None) -> pd.DataFrame:
    """Test that curves are zero, and constant. A contrast may also name a term that has several curves."""
    several = {term: names for term, names in _terms(fitted).items() if len(names) > 1}
    if contrast is not None:
        term = fitted.run.plan.encoding.mean.term_named(contrast) if isinstance(contrast, str) else None
        if term not in several:
            return fitted.tests(mixes(fitted, contrast))
        several = {term: several[term]}
    rows = {
        (term, test): (joint.statistic, joint.p_value)
        for term, names in several.items()
        for test in ("zero", "constant")
        for joint in [_together(fitted, names, test)]
    }
    index = pd.MultiIndex.from_tuples(list(rows), names=["name", "test"])
    together = pd.DataFrame(list(rows.values()), index, ["statistic", "p_value"], dtype=float)
    return pd.concat([fitted.tests(fitted.each), together]) if contrast is None else together


def term_tests(fitted: FittedCurves) -> pd.DataFrame:
    tested = {term: asdict(_together(fitted, names, "zero")) for term, names in _terms(fitted).items()}
    return pd.DataFrame(tested.values(), list(tested), columns=["statistic", "df", "p_value"])


def _terms(fitted: FittedCurves) -> dict[str, list[str]]:
    return terms(list(fitted.run.plan.parameters.curves), fitted.run.plan.encoding.designs)


def _together(fitted: FittedCurves, names: list[str], hypothesis: str) -> Test:
    """Make a Wald test of their splines, which does not depend on the reference level. Equal splines are a constant."""
    parameters, estimate = fitted.run.plan.parameters, fitted.run.combination.estimate
    places = parameters.curves_among_shared[np.isin(list(parameters.curves), names)]
    rows = np.eye(len(estimate.theta))[places]
    rows = rows if hypothesis == "zero" else np.diff(rows, axis=1)
    return estimate.contrast(rows.reshape(-1, len(estimate.theta))).joint_test()


def check_names_no_curve(fitted: FittedCurves, hypothesis: Hypothesis) -> None:
    is_written = isinstance(hypothesis, (Mapping, pd.Series, pd.DataFrame)) or np.asarray(hypothesis).dtype.kind == "U"
    if is_written and len(used := constraints(hypothesis, fitted.names).matrix[:, : len(fitted.each)].nonzero()[1]):
        raise InputError(
            f"{fitted.names[used[0]]} is a curve, and has no one value. Give the hypothesis to "
            "curves(contrast=...) or curve_tests(contrast=...)."
        )
