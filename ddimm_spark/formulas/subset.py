"""The rows that --subset chooses. As in R and SQL, a comparison with a missing value is neither true nor false."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.errors import InputError
from ddimm_spark.formulas import grammar, meaning
from ddimm_spark.formulas.design import Factor
from ddimm_spark.formulas.expression import expression
from ddimm_spark.responses.columns import Column
from ddimm_spark.responses.frame import Frame


@dataclass(frozen=True)
class Subset:
    test: Factor
    reason = "not in --subset"

    @classmethod
    def of(cls, text: str) -> Subset:
        try:
            code = grammar.to_python(text)
        except InputError as error:
            raise InputError(f"--subset {error} Write it as \"age > 60 & sex == 'F'\".") from None
        parsed = expression(code)
        if not parsed.variables or parsed.n_states or parsed.categorical:
            raise InputError(f"--subset {text!r} must compare a column or a fixed transform of one, as age > 60.")
        return cls(Factor(f"--subset {text!r}", f"({code}) & True"))

    @property
    def variables(self) -> list[str]:
        return self.test.variables

    def settled(self, columns: Mapping[str, Column], date_format: str | None) -> Subset:
        name = self.test.name
        return Subset(Factor(name, meaning.settled(name, self.test.code, columns, date_format, sees_missing=True)))

    def marks(self, frame: Frame) -> Array:
        return np.asarray(self.test.evaluate(frame)) == 1
