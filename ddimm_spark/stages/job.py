"""A job: the user's data, the engine that suits them, and the plan once it is made."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

from ddimm_spark.arrays import Array
from ddimm_spark.cells.cutter import Cutter
from ddimm_spark.cells.row_cutter import RowCutter
from ddimm_spark.engines import choice as engines
from ddimm_spark.engines.base import Bag, Engine
from ddimm_spark.equations.base import Equations
from ddimm_spark.errors import InputError
from ddimm_spark.gmm.cell_output import CellRequest
from ddimm_spark.gmm.visible import SMALL_SAMPLE, Population
from ddimm_spark.inference.combination import Combination
from ddimm_spark.options.fit import Options
from ddimm_spark.options.route import Route
from ddimm_spark.plan.cuts import Groups
from ddimm_spark.plan.placement import Placement
from ddimm_spark.plan.plan import Plan
from ddimm_spark.plan.scan import Contents
from ddimm_spark.plan.sizing import BYTES_A_VALUE
from ddimm_spark.responses.frame import Frame
from ddimm_spark.responses.reader import Reader
from ddimm_spark.sources.base import Source
from ddimm_spark.sources.location import Location, UnreachableError
from ddimm_spark.sources.numbered import ROWS
from ddimm_spark.sources.opening import is_path, open_source
from ddimm_spark.stages.layers import layer_of

T = TypeVar("T")

_COUNTING_ERROR = 1.1  # subjects are counted from a sketch


class Opened:
    """Data that are open. The engine starts when first needed, so that faults show before Spark is up."""

    def __init__(self, data: Any, options: Options, resources: ExitStack) -> None:
        self.data, self.options, self.resources = data, options, resources
        self._engine: Engine | None = None
        self.source = self._source()

    def _source(self) -> Source:
        if isinstance(self.data, Source):
            return self.data
        frame = self.data if engines.is_spark_frame(self.data) else None
        if frame is None and is_path(self.data) and self._needs_sparks_reader():
            frame = engines.read_by_spark(self.engine(), os.fspath(self.data))
        if frame is None:
            return open_source(self.data, self.options)
        if self.options.subject == ROWS and ROWS not in frame.columns:
            raise InputError("A DataFrame's rows have no fixed order. Add an id column, and name it as the subject.")
        return engines.frame_source(frame, self.options, self.resources)

    def _needs_sparks_reader(self) -> bool:
        on_spark = engines.wants_spark(self.options, self.data)
        try:
            return Location.of(self.data).only_on_driver and on_spark
        except UnreachableError as error:
            if not on_spark:
                raise InputError(f"{error} If Spark can read it, add --engine spark.") from None
            return True

    def beside(self, data: Any) -> Opened:
        """Open other data on the same engine."""
        other = copy(self)
        other._engine = self.engine()
        other.data = data
        other.source = other._source()
        return other

    def engine(self) -> Engine:
        if self._engine is None:
            self._engine = self.resources.enter_context(engines.start(self.options, self.data))
            self.resources.enter_context(self._engine.shipping(self.options.model.user_functions()))
        return self._engine


@contextmanager
def opened(data: Any, options: Options) -> Iterator[Opened]:
    with ExitStack() as resources:
        yield Opened(data, options, resources)


@dataclass(frozen=True)
class Earlier:
    """The run that --like names."""

    plan: Plan
    combination: Combination


class Check(NamedTuple):
    """The hook of a capability: it looks at each cell's equations at the root, and warns of what all the cells saw."""

    look: Callable[[Plan, Equations, Array], tuple[Array, ...]]
    doubts: Callable[[Plan, tuple[Array, ...], int], Iterable[str]]  # it is also given the number of subjects


@dataclass(frozen=True)
class Job:
    """A plan, with the means to carry it out."""

    engine: Engine
    source: Source
    reader: Reader
    sample: Frame  # of some responses
    plan: Plan
    options: Options
    route: Route
    like: Earlier | None
    work_groups: Groups  # into which rows are dealt, if they must be. On the paper's route they are the plan's.
    contents: dict[int, Contents]  # of each split
    placements: dict[int, Placement]
    by_rows: bool  # only the outcome changes along a row of the table
    n_bytes: int
    n_responses: int
    n_subjects: int | None  # or their clusters; approximately, if they were counted
    inputs: list[dict[str, Any] | None]  # each table's identity
    ids: str  # their style
    labels: dict[str, str]  # of the variables that have one in their file
    warnings: Collection[str]
    resources: ExitStack = field(repr=False)  # released when the job ends
    checks: Mapping[str, Check] = field(default_factory=dict)

    @property
    def cutter(self) -> Cutter:
        kind = RowCutter if self.by_rows and self.options.model.needs().counts else Cutter
        usual = kind(self.reader, replace(self.plan, groups=self.work_groups), self.options.model)
        return layer_of(self.options.model).cutter(usual)

    @property
    def population(self) -> Population:
        small_sample = self.n_subjects is None or self.n_subjects <= _COUNTING_ERROR * SMALL_SAMPLE
        return Population(small_sample, fair_share=1 / len(self.work_groups) if self.work_groups.hashed else 1.0)

    @property
    def cell_request(self) -> CellRequest:
        """What the job asks of each cell. Support is counted unless the block can never come to be weighted."""
        stands_alone = self.route.leaves_scores_in_cells(len(self.plan.blocks), self.options.out is not None)
        return CellRequest(
            parameters=self.plan.parameters,
            population=self.population,
            counts_support=self.plan.compares_blocks and not stands_alone,
            looks={name: partial(check.look, self.plan) for name, check in self.checks.items()},
        )

    @property
    def needs_every_root(self) -> bool:
        """Whether no further pass could make up for a cell without a root."""
        return not self.route.rule.seeks_common_root or (self.route.further_passes == "never" and self.like is None)

    @property
    def group_tasks(self) -> int:
        n_scores = (self.n_subjects or 0) * len(self.plan.blocks) * len(self.plan.parameters.names)
        return self.engine.tasks(len(self.work_groups), n_scores * BYTES_A_VALUE)

    def by_group(self, of_cells: Bag[tuple[int, T]], step: str) -> Bag[tuple[int, list[T]]]:
        """Bring together what each group's cells give. With one block there is nothing to move."""
        if len(self.plan.blocks) > 1:
            return of_cells.by_key(self.group_tasks, step)
        return of_cells.map(lambda item: (item[0], [item[1]]))

    def keep(self, bag: Bag[T], size: Callable[[T], int]) -> Bag[T]:
        """The same items, kept until the job ends where they fit, by their `size` in bytes."""
        return self.resources.enter_context(bag.kept(size))
