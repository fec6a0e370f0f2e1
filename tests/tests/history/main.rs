//! The history checker: four nodes read and write a few hot rows through every kind of index while
//! faults strike, and every read is checked against the writes that it must reflect.
//!
//! `HISTORY_SEED` fixes the schedule of faults and each task's choices, though not how the tasks
//! interleave. The long run:
//!
//! ```text
//! cargo test --release -p cache-tests --test history -- --ignored --nocapture
//! ```

mod can_fail;
mod check;
mod database;
mod deployment;
mod faults;
mod fleet;
mod promises;
mod read;
mod row;
mod run;
mod workload;
mod write;

use deployment::Deployment;
use run::{Plan, Run};

fn seed() -> u64 {
    std::env::var("HISTORY_SEED").map_or(1, |seed| seed.parse().expect("HISTORY_SEED is a number"))
}

async fn short_run(deployment: Deployment) {
    let plan = Plan { seed: seed(), reads: 10_000, paces: &[20, 60] };
    assert!(Run::check(deployment, &plan).await >= plan.reads);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn every_fault_on_a_single_server() {
    short_run(Deployment::single().await).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn every_fault_on_sentinel() {
    short_run(Deployment::sentinel().await).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn every_fault_on_cluster() {
    short_run(Deployment::cluster().await).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "takes minutes; run it in release mode"]
async fn ten_million_reads() {
    let run = async |deployment, reads| {
        Run::check(deployment, &Plan { seed: seed(), reads, paces: &[25, 150, 600] }).await
    };
    let reads = run(Deployment::single().await, 6_000_000).await
        + run(Deployment::sentinel().await, 2_500_000).await
        + run(Deployment::cluster().await, 1_500_000).await;
    println!("seed {}: {reads} reads checked, 0 violations", seed());
    assert!(reads >= 10_000_000);
}
