//! Timing: contenders take turns, so that a noisy moment cannot favour one of them.

use std::sync::Barrier;
use std::thread;
use std::time::{Duration, Instant};

use cache_tests::proxy::Proxy;
use tokio::runtime::{Builder, Runtime};

use crate::requests::LENGTH;

/// Rounds of a row that samples with [`throughput`].
pub const THROUGHPUT_ROUNDS: usize = 11;
const THROUGHPUT_SAMPLE: Duration = Duration::from_millis(80);
const OPERATIONS_PER_CLOCK_READ: usize = 1024;

/// For rows that keep their own threads busy: heartbeats go on beside them.
pub fn background_runtime() -> Runtime {
    Builder::new_multi_thread().enable_all().build().expect("start a runtime")
}

/// For rows that wait for Redis: waking another thread would add the same noise to both sides,
/// and hide the difference between them.
pub fn single_thread_runtime() -> Runtime {
    Builder::new_current_thread().enable_all().build().expect("start a runtime")
}

/// Each contender's samples from `rounds` rounds, which follow one that warms up.
pub fn interleave<T, const N: usize>(
    rounds: usize,
    contenders: [&mut dyn FnMut() -> T; N],
) -> [Vec<T>; N] {
    let mut samples = std::array::from_fn(|_| Vec::new());
    for round in 0..=rounds {
        // The first turn moves along, in case something periodic has the length of a round.
        for turn in (0..N).map(|turn| (turn + round) % N) {
            let sample = contenders[turn]();
            if round > 0 {
                samples[turn].push(sample);
            }
        }
    }
    samples
}

/// Each contender's median from [`interleave`].
pub fn medians<const N: usize>(
    rounds: usize,
    contenders: [&mut dyn FnMut() -> f64; N],
) -> [f64; N] {
    interleave(rounds, contenders).map(|mut samples| quantile(&mut samples, 0.5))
}

pub fn quantile(samples: &mut [f64], fraction: f64) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[((samples.len() - 1) as f64 * fraction).round() as usize]
}

/// Operations per second of all threads together. Each thread passes `operation` the positions
/// of a request sequence, from a start of its own.
pub fn throughput(
    runtime: &Runtime,
    threads: usize,
    operation: impl AsyncFn(usize) + Copy + Sync,
) -> f64 {
    let (barrier, first) = (Barrier::new(threads), any_position());
    let work = |first: usize| {
        barrier.wait();
        let start = Instant::now();
        let done = runtime.block_on(repeat(start, first, operation));
        (start, Instant::now(), done)
    };
    let spans: Vec<_> = thread::scope(|scope| {
        let spawn = |thread| scope.spawn(move || work(first + thread * LENGTH / threads));
        let workers: Vec<_> = (0..threads).map(spawn).collect();
        workers.into_iter().map(|worker| worker.join().expect("a worker failed")).collect()
    });
    // One span for all: adding up rates would reward threads that happened to run in turn.
    let start = spans.iter().map(|span| span.0).min().expect("at least one thread");
    let end = spans.iter().map(|span| span.1).max().expect("at least one thread");
    spans.iter().map(|span| span.2).sum::<usize>() as f64 / (end - start).as_secs_f64()
}

/// Like [`throughput`] on this thread alone, for an operation that needs `&mut`.
pub fn seconds_per_request(runtime: &Runtime, operation: impl AsyncFnMut(usize)) -> f64 {
    let start = Instant::now();
    let done = runtime.block_on(repeat(start, any_position(), operation));
    start.elapsed().as_secs_f64() / done as f64
}

/// From a fixed start, a slow contender would only ever see a few of the keys.
fn any_position() -> usize {
    fastrand::usize(..LENGTH)
}

/// Runs `operation` for the length of one sample, and returns how often.
async fn repeat(start: Instant, first: usize, mut operation: impl AsyncFnMut(usize)) -> usize {
    let mut done = 0;
    while start.elapsed() < THROUGHPUT_SAMPLE {
        for step in done..done + OPERATIONS_PER_CLOCK_READ {
            operation((first + step) % LENGTH).await;
        }
        done += OPERATIONS_PER_CLOCK_READ;
    }
    done
}

/// The mean seconds of `operation`, run on one item after the other.
pub async fn seconds_each<T>(
    items: impl IntoIterator<Item = T>,
    mut operation: impl AsyncFnMut(T),
) -> f64 {
    let (start, mut count) = (Instant::now(), 0_u32);
    for item in items {
        operation(item).await;
        count += 1;
    }
    start.elapsed().as_secs_f64() / f64::from(count)
}

/// The mean round trips of `operation`, which is given the numbers from 0 up.
pub async fn round_trips_each(proxy: &Proxy, mut operation: impl AsyncFnMut(u64)) -> f64 {
    const OPERATIONS: u64 = 200;
    // The first call may have to load a script.
    operation(0).await;
    let before = proxy.round_trips();
    for number in 1..=OPERATIONS {
        operation(number).await;
    }
    let mean = (proxy.round_trips() - before) as f64 / OPERATIONS as f64;
    // Rounded, so that a heartbeat in between does not count.
    (mean * 10.0).round() / 10.0
}
