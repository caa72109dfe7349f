"""The compiled evaluation of GEE. What is the same at every point is checked and described once."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Mapping

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.evaluation import Evaluation
from ddimm_spark.equations.families import Family
from ddimm_spark.equations.kernel import structs
from ddimm_spark.equations.kernel.arguments import Arguments, require, run
from ddimm_spark.equations.kernel.calls import CheckedDesign, SubjectSums


class CheckedCell:
    """A cell as `gee.h` wants it. `responses` has the outcome, offset, weights, counts and the like."""

    def __init__(self, design: CheckedDesign, responses: Mapping[str, Array | None]) -> None:
        require(responses["outcome"] is not None, "outcomes")
        self.design = design
        self._held = Arguments()
        vectors = {name: self._held.vector(values, design.n_rows) for name, values in responses.items()}
        self.columns = structs.CColumns(**vectors)


class CompiledGee:
    """GEE with one family and one kind of correlation."""

    def __init__(self, family: Family, correlation: str) -> None:
        self.family = family
        self.needs_time = correlation == "ar1"
        self.has_rho = correlation != "independence"
        self.n_nuisance = family.estimates_alpha + 1 + self.has_rho
        self.model = structs.CModel(
            link=structs.LINKS.index(family.link.name),
            estimates_alpha=family.estimates_alpha,
            correlation=structs.CORRELATIONS.index(correlation),
            least_eta=family.link.limits[0],
            most_eta=family.link.limits[1],
        )

    def evaluate(
        self, cell: CheckedCell, params: Array, alpha: float, unit: float, inverse: Array | None
    ) -> Evaluation:
        """Compute `working.evaluate_chunk`. An AR(1) correlation is the last parameter at a lag of one `unit`.

        With an `inverse` C, the evaluation also has each subject's trace(C Aᵢ).
        """
        design = cell.design
        require(design.has_time or not self.needs_time, "times")
        held = Arguments()
        size = design.n_columns + self.n_nuisance
        rho = float(params[-1]) if self.has_rho else 0.0
        sums = np.zeros((2 + size, size))
        sum_of_squares = ctypes.c_double()
        scores = SubjectSums(design, size)
        job = structs.Gee(
            design=design.address,
            columns=cell.columns,
            model=self.model,
            n_parameters=size,
            params=held.array(params, float, size),
            variance=self.family.polynomial(alpha),
            log_rho=math.log(abs(rho)) if rho else -math.inf,
            unit=unit,
            sums=sums.ctypes.data,
            sum_of_squares=ctypes.addressof(sum_of_squares),
            scores=scores.address,
        )
        shares = None
        if inverse is not None:
            shares = np.zeros(design.n_subjects)
            job.inverse = held.array(inverse, float, design.n_columns**2)
            job.shares = shares.ctypes.data
        run(job)
        return Evaluation(
            total=sums[0],
            squares=sums[1],
            sensitivity=sums[2:],
            scores=scores.matrix(),
            shares=shares,
            squared_residuals=sum_of_squares.value,
        )
