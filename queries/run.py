"""Runs SQL files over the tables of an iomold store, and prints the rows as JSON."""

import argparse
import atexit
import json
from collections.abc import Callable
from pathlib import Path

TABLES: tuple[str, ...] = ("windows", "streams", "cells")

Rows = list[dict[str, object]]
Engine = Callable[[str], Rows]


def duckdb_engine(store: str) -> Engine:
    import duckdb

    database = duckdb.connect()
    for table in TABLES:
        files = f"{store}/tables/{table}/*/*/*.parquet"
        database.read_parquet(files, hive_partitioning=True, union_by_name=True).create_view(table)

    def run(sql: str) -> Rows:
        answer = database.sql(sql)
        return [dict(zip(answer.columns, row)) for row in answer.fetchall()]

    return run


def spark_engine(store: str, master: str) -> Engine:
    from pyspark.sql import SparkSession

    spark = SparkSession.builder.master(master).appName("iomold").getOrCreate()
    atexit.register(spark.stop)
    for table in TABLES:
        # The filter leaves out files that are still being written.
        reader = spark.read.options(pathGlobFilter="*.parquet", mergeSchema=True)
        reader.parquet(f"{store}/tables/{table}").createOrReplaceTempView(table)
    return lambda sql: [row.asDict() for row in spark.sql(sql).collect()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("store", help="a folder, or a URL that the engine can read")
    parser.add_argument("queries", nargs="*", type=Path, help="default: the examples beside this file")
    parser.add_argument("--spark", metavar="MASTER", help="use this Spark cluster instead of DuckDB")
    arguments = parser.parse_args()
    store: str = arguments.store.rstrip("/")
    run = spark_engine(store, arguments.spark) if arguments.spark else duckdb_engine(store)
    queries: list[Path] = arguments.queries or sorted(Path(__file__).parent.glob("*.sql"))
    print(json.dumps({query.stem: run(query.read_text()) for query in queries}, indent=1, default=str))


if __name__ == "__main__":
    main()
