//! What the figures were measured on.

use std::env::consts::{ARCH, OS};
use std::process::Command;

/// One line that names the processor, the memory and the versions of the tools.
pub fn describe() -> String {
    let processor = field("/proc/cpuinfo", "model name")
        .or_else(|| output("sysctl", &["-n", "machdep.cpu.brand_string"]));
    let cores = std::thread::available_parallelism().ok().map(|cores| format!("{cores} cores"));
    let memory = field("/proc/meminfo", "MemTotal")
        .and_then(|total| total.strip_suffix(" kB")?.parse::<f64>().ok())
        .map(|kibibytes| format!("{:.0} GiB", kibibytes / 1024.0 / 1024.0));
    let rust = output("rustc", &["--version"])
        .and_then(|version| Some(format!("Rust {}", version.split(' ').nth(1)?)));
    let redis = output("redis-server", &["--version"]).and_then(|version| {
        let number = version.split(' ').find_map(|word| word.strip_prefix("v="))?;
        Some(format!("Redis {number} on loopback"))
    });
    let parts = [processor, cores, memory, Some(format!("{OS} {ARCH}")), rust, redis];
    format!("Hardware: {}.", parts.into_iter().flatten().collect::<Vec<_>>().join(", "))
}

fn field(file: &str, name: &str) -> Option<String> {
    let text = std::fs::read_to_string(file).ok()?;
    let (_, value) = text.lines().find(|line| line.starts_with(name))?.split_once(':')?;
    Some(value.trim().to_owned())
}

fn output(program: &str, arguments: &[&str]) -> Option<String> {
    let output = Command::new(program).args(arguments).output().ok()?;
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).trim().to_owned())
}
