"""What --margins computed, as JSON and back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.margins.answer import Answer
from ddimm_spark.margins.averages import Averages
from ddimm_spark.margins.question import Question, levels_in_formula
from ddimm_spark.plan.plan import Plan
from ddimm_spark.runs.records import flattened, inference


def margins_json(margins: Mapping[str, Answer]) -> dict[str, Any]:
    return {
        "averages": {name: [one.averages.values, one.averages.gradients] for name, one in margins.items()},
        "questions": {name: [asdict(one.question), one.averages.labels] for name, one in margins.items()},
    }


def margins_arrays(margins: Mapping[str, Answer]) -> dict[str, Array]:
    parts = (flattened(f"population{at}", one.of_population) for at, one in enumerate(margins.values()))
    return {name: array for part in parts for name, array in part.items()}


def margins_from(stored: Mapping[str, Any], arrays: Mapping[str, Array], plan: Plan) -> dict[str, Answer]:
    """Read back the margins. Formats 1 and 2 could ask only the plain question, and did not store it."""
    answers = {}
    for at, (name, parts) in enumerate(stored.get("averages", {}).items()):
        question = Question(name, {}, [], population=False, levels=levels_in_formula(plan, name))
        labels = [()]
        if "questions" in stored:
            question = Question(**stored["questions"][name][0])
            labels = list(map(tuple, stored["questions"][name][1]))
        averages = Averages(labels, *(np.array(part, dtype=float) for part in parts))
        answers[name] = Answer(question, averages, inference(f"population{at}", arrays))
    return answers
