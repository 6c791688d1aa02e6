"""Where Spark versions differ for streams, text and the estimator. It works in its own folder."""

import os
from pathlib import Path

from pyspark.ml.linalg import Vectors
from pyspark.sql import functions as F

import coreset_spark as cs
from coreset_spark.engines import session
from coreset_spark.engines.plans import chosen_early
from coreset_spark.ml import KMeans

if __name__ == "__main__":
    spark = session.get()
    Path("own/in").mkdir(parents=True)
    os.chdir("own")  # so that relative paths mean something else to the JVM or the server
    for name, lines in (("a.csv", "x;y\n1,5 €;(2)\n"), ("b.json", '{"y": 3, "x": 4}\n')):
        Path("in", name).write_text(lines, "utf-16")
        cs.stream("in", "live", checkpoint="state", k=1, available_now=True).awaitTermination()
    assert sorted(cs.load("live").points.tolist()) == [[1.5, -2], [4, 3]]

    rows = [(Vectors.dense(x, 1),) for x in (0, 2, 50, float("nan"))]
    spark.createDataFrame(rows, ["features"]).coalesce(1).write.parquet(os.path.abspath("vectors"))
    data = spark.read.parquet(os.path.abspath("vectors"))
    model = KMeans().fit(data.limit(3))
    labelled = model.transform(data)
    assert [row.prediction for row in labelled.collect()] == [0, 0, 1, None]
    assert labelled.schema["prediction"].metadata["ml_attr"]["num_vals"] == 2
    assert model.summary.trainingCost == 2

    # Only where there is a JVM do places get counted ahead of the frame's own columns.
    numbered = spark.range(0, 6, 1, 1).select(F.monotonically_increasing_id().alias("n"))
    last = chosen_early(numbered, lambda frame: frame.where(F.monotonically_increasing_id() > 4))
    assert last.first().n == (0 if session.has_jvm(spark) else 5)
    print(spark.version, "classic" if session.has_jvm(spark) else "connect")
