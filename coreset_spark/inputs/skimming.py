"""Reading a share of a long partition, for a pass that only guesses.

The first rows are all read, so a small input is seen whole. After them come short runs at even
steps, which see every stretch of a sorted input. The choice depends on a row's place alone.
Remote files are fetched whole, so of a large input only some are read at all.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from coreset_spark.construction.screening import Batch
from coreset_spark.geometry.arrays import Floats

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

HEAD = 1 << 17  # rows: so few take less time than starting their task
_RUN, _STEP = 128, 1024
_FEWEST_FILES = 2
_LARGE_INPUT = 1 << 28  # bytes. Below this, fetching them takes less than the rest of a build

Decode = Callable[[Iterable[pa.RecordBatch]], Iterator[Batch]]


def _is_chosen(place: Any) -> Any:
    return (place < HEAD) | (place % _STEP < _RUN)


def chosen_rows(frame: DataFrame) -> DataFrame:
    """The choice made within the JVM, so that the other rows never cross to Python."""
    from pyspark.sql import functions as F

    placed = frame.withColumn("_coreset_place", F.monotonically_increasing_id() % (1 << 33))
    return placed.where(_is_chosen(F.col("_coreset_place"))).drop("_coreset_place")


def of_all(decode: Decode, batches: Iterable[pa.RecordBatch]) -> Iterator[Batch]:
    """Choose among the rows of one partition, and decode those."""

    def chosen() -> Iterator[pa.RecordBatch]:
        seen = 0
        for batch in batches:
            places, seen = np.arange(seen, seen + batch.num_rows), seen + batch.num_rows
            yield batch if seen <= HEAD else batch.take(np.flatnonzero(_is_chosen(places)))

    return of_chosen(decode, chosen())


def of_chosen(decode: Decode, batches: Iterable[pa.RecordBatch]) -> Iterator[Batch]:
    """Decode a partition's chosen rows. Those after the head also stand for the ones left out."""
    seen = 0
    for batch in batches:
        whole, seen = max(HEAD - seen, 0), seen + batch.num_rows
        yield from decode([batch[:whole]])
        yield from (replace(own, stands_for=_STEP // _RUN) for own in decode([batch[whole:]]))


def file_factors(sizes: Sequence[int]) -> Floats | None:
    """How many files like itself each one stands for, or 0 if it is left out. None to read all.

    The files are those under evenly spaced marks on the bytes.
    """
    total, count = sum(sizes), max(len(sizes) * _RUN // _STEP, _FEWEST_FILES)
    if total < _LARGE_INPUT or len(sizes) < 2 * count:
        return None
    marked = np.cumsum(sizes).searchsorted((np.arange(count) + 0.5) * total / count)
    return np.asarray(np.bincount(marked, minlength=len(sizes)) * (total / count) / sizes)


def for_files(batches: Iterable[Batch], factor: float) -> Iterator[Batch]:
    return (replace(own, stands_for=factor * own.stands_for, patchy=True) for own in batches)
