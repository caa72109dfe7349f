"""Opening the user's data together with the engine that suits them."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from typing import Any

from ddimm_spark import engines
from ddimm_spark.engines.base import Engine
from ddimm_spark.options.fit import Options
from ddimm_spark.sources.base import Source
from ddimm_spark.sources.location import UnreachableError
from ddimm_spark.sources.opening import open_source


@contextmanager
def opened(data: Any, options: Options) -> Iterator[tuple[Source, Starter]]:
    starter = Starter(data, options)
    with starter.stack:
        yield starter.source(), starter


class Starter:
    """Starts the engine when it is first needed, so that faults in the options show before Spark is up."""

    def __init__(self, data: Any, options: Options) -> None:
        self.data, self.options, self.stack = data, options, ExitStack()
        self._engine: Engine | None = None

    def source(self) -> Source:
        if engines.is_spark_frame(self.data):
            return _frame_source()(self.data)
        try:
            return open_source(self.data, self.options)
        except UnreachableError:
            if not engines.wants_spark(self.options.engine, self.options.master):
                raise
        self.engine()
        return _frame_source().of_parquet(os.fspath(self.data))

    def engine(self, n_bytes: int = 0) -> Engine:
        if self._engine is None:
            options = self.options
            spark = engines.wants_spark(options.engine, options.master, self.data, n_bytes)
            self._engine = self.stack.enter_context(
                engines.start(spark, options.master, options.workers, options.progress)
            )
            self.stack.enter_context(self._engine.shipping(options.model._code()))
        return self._engine


def _frame_source() -> Any:
    return import_module("ddimm_spark.engines.spark_frame").FrameSource
