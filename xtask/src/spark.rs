//! Runs the example queries on a Spark cluster of two executors, and compares with `DuckDB`.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use serde_json::Value;
use xshell::{Shell, cmd};

use crate::{debian, run};

/// Two worker processes on this machine, with a core and 1 GiB each.
const CLUSTER: &str = "local-cluster[2,1,1024]";

pub(crate) fn compare(shell: &Shell, store: Option<&Path>) -> Result<()> {
    debian::provide(shell, &[("java", "default-jre-headless")])?;
    let duckdb = run::provide_python(shell, "python", run::PYTHON_PACKAGES)?;
    let spark = run::provide_python(shell, "spark", &["pyspark>=4,<5"])?;
    let scratch = shell.create_temp_dir()?;
    let store = store.map_or_else(
        || example_store(shell, scratch.path()),
        |store| Ok(std::path::absolute(store)?),
    )?;

    let expected =
        cmd!(shell, "python3 queries/run.py {store}").env("PYTHONPATH", duckdb).read()?;
    let found = cmd!(shell, "python3 queries/run.py --spark {CLUSTER} {store}")
        .env("SPARK_HOME", spark.join("pyspark"))
        .env("PYTHONPATH", spark)
        .envs([("SPARK_LOCAL_IP", "127.0.0.1"), ("SPARK_SCALA_VERSION", "2.13")])
        // No query starts until both executors are there.
        .env(
            "PYSPARK_SUBMIT_ARGS",
            "--conf spark.ui.enabled=false --conf spark.cores.max=2 \
             --conf spark.scheduler.minRegisteredResourcesRatio=1 pyspark-shell",
        )
        .read()?;
    let [expected, found]: [Value; 2] =
        [serde_json::from_str(&expected)?, serde_json::from_str(&found)?];
    for (query, rows) in expected.as_object().into_iter().flatten() {
        ensure!(found[query] == *rows, "{query}: DuckDB says {rows}, and Spark {}", found[query]);
        println!("{query}: both give the same {} rows", rows.as_array().map_or(0, Vec::len));
    }
    Ok(())
}

/// One that a real collector has filled and compacted.
fn example_store(shell: &Shell, scratch: &Path) -> Result<PathBuf> {
    let store = scratch.join("store");
    cmd!(shell, "cargo test --workspace --test fleet the_example_queries")
        .env("IOMOLD_KEEP_STORE", &store)
        .run()?;
    Ok(store)
}
