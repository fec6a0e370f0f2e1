//! Runs one probe under a counting allocator, and prints its footprint. See [`cache_benches::heap`].

use std::alloc::System;

use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

fn main() {
    let probe = std::env::args().nth(1).expect("a probe as JSON");
    let probe: cache_benches::heap::Probe = serde_json::from_str(&probe).expect("a valid probe");
    println!("{}", serde_json::to_string(&probe.run_here()).unwrap());
}
