"""Weights for a treatment a, whose chance is e = expit(zγ) at a subject's first row.

w = h / (e if a, else 1 − e)        ∂ log w / ∂γ = (s − (a − e)) z

estimand    ate    att      overlap
h           1      e        e (1 − e)
s           0      1 − e    1 − 2e
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, log_expit

from ddimm_spark.arrays import Array, against_previous
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.sifting import Sifted
from ddimm_spark.equations.split_matrix import SplitMatrix
from ddimm_spark.errors import InputError, listing
from ddimm_spark.formulas.design import Factor
from ddimm_spark.formulas.encoding import Encoding
from ddimm_spark.formulas.expression import expression
from ddimm_spark.plan.plan import Plan
from ddimm_spark.stages.layers import frame_of
from ddimm_spark.weights.chances import WeightModel

TREATMENT = "treatment"  # the formula whose one category it is
_TREATED = "(treated)"
_POWERS = {"ate": (0, 0), "att": (1, 0), "overlap": (1, 1)}  # of e and of 1 − e in h


def treatment_in(encoding: Encoding) -> tuple[Factor, int]:
    """Give the treatment, and the place of the level that counts as treated.

    That is the level which is not the reference, as --propensity names that, or else as the mean's formula has it.
    """
    (factor,) = encoding.designs[TREATMENT].factors
    levels = factor.levels or []
    if len(levels) != 2:
        raise InputError(
            f"The treatment {factor.variables[0]} has the levels {listing(levels)}, and --propensity takes two. "
            "Choose two with --subset, or merge them."
        )
    reference = encoding.designs[TREATMENT].references().get(factor.name, levels[0])
    names_its_own = any(part is not None for part in expression(factor.code).coding())  # as relevel() does
    for other in () if names_its_own else encoding.mean.factors:
        if other.variables == factor.variables and expression(other.code).is_variable:
            reference = encoding.mean.references().get(other.name, reference)
    return factor, int(reference != levels[1])


@dataclass(frozen=True, eq=False)
class TreatmentModel(WeightModel):
    name = "propensity"
    if_separated = (
        "separation in --propensity: {} predicts the treatment perfectly for some subjects, who have no counterpart "
        "in the other arm. Leave them out with --subset, merge rare levels, or drop the term."
    )

    treatment: Factor
    treated: int
    estimand: str

    @classmethod
    def of(cls, plan: Plan, estimand: str) -> TreatmentModel:
        return cls(cls.recipe_in(plan), *treatment_in(plan.encoding), estimand)

    def prepared(self, sifted: Sifted) -> Sifted:
        cell = sifted.cell
        firsts = cell.starts[:-1]
        arms = self.treatment.codes(frame_of(cell, self.treatment.variables))
        if (changes := against_previous(np.not_equal, arms, cell.starts)).any():
            raise InputError(
                f"the treatment {self.treatment.variables[0]} changes within subject {sifted.id_at(changes)}, and "
                "--propensity is for one that is decided at the first row. Give each subject its first treatment, or "
                "keep only its rows before the change."
            )
        self._check_first_rows(sifted)
        frame = frame_of(cell, self.recipe.design.variables, firsts)
        variables = self.recipe.variables(frame, len(firsts)) | {_TREATED: (arms[firsts] == self.treated).view(np.int8)}
        design = replace(cell.design, by_subject={**cell.design.by_subject, **variables})
        return sifted.with_cell(replace(cell, design=design))

    def _check_first_rows(self, sifted: Sifted) -> None:
        """Refuse equally early rows that differ, as the answer would depend on their order in the file."""
        cell = sifted.cell
        is_first = np.ones(cell.n_observations, dtype=bool)
        if cell.time is not None:
            is_first = cell.time == np.repeat(cell.time[cell.starts[:-1]], cell.sizes)
        if np.count_nonzero(is_first) == cell.n_subjects:
            return
        for name in self.recipe.design.variables:
            differs = against_previous(np.not_equal, cell.further_variables[name], cell.starts) & is_first[1:]
            if differs.any():
                raise InputError(
                    f"--propensity takes {name} from a subject's first row, and subject {sifted.id_at(differs)} has "
                    "several values that are equally early. Give a --time that orders its rows, or use a column that "
                    "holds the value at baseline."
                )

    def regression(self, cell: Cell) -> Cell:
        design = replace(self.design_in(cell), starts=np.arange(cell.n_subjects + 1))
        sampling = None if cell.sampling is None else cell.sampling[cell.starts[:-1]]
        return Cell(design, cell.design.by_subject[_TREATED], sampling=sampling)

    def log_weights(self, regression: Cell, gamma: Array) -> Array:
        eta = regression.predictor(gamma)
        a = regression.y
        of_e, of_rest = _POWERS[self.estimand]
        return (of_e - a) * log_expit(eta) + (of_rest - (1 - a)) * log_expit(-eta)

    def slopes(self, regression: Cell, gamma: Array) -> SplitMatrix:
        e = expit(regression.predictor(gamma))
        of_e, of_rest = _POWERS[self.estimand]
        s = of_e * (1 - e) - of_rest * e
        return regression.design.rows().scaled(s - (regression.y - e))
