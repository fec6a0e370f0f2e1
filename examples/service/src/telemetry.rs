//! Where logs and metrics go. The cache reports through `tracing` and `metrics` with no more wiring.

use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

/// Call it first: a counter that is made before the recorder exists records nothing.
pub fn install(log_filter: Targets) -> anyhow::Result<PrometheusHandle> {
    let log = tracing_subscriber::fmt::layer().with_writer(std::io::stderr);
    tracing_subscriber::registry().with(log).with(log_filter).try_init()?;
    // Histograms would need `run_upkeep` on a timer. Counters and gauges do not.
    Ok(PrometheusBuilder::new().install_recorder()?)
}
