//! Finding the servers' programs.

use std::path::{Path, PathBuf};
use std::{env, fs};

/// Looks on the `PATH`, where `scripts/install-servers` unpacks, and where Debian keeps PostgreSQL.
pub(super) fn find(name: &str) -> PathBuf {
    let unpacked = Path::new(env!("CARGO_MANIFEST_DIR")).join("../target/servers");
    env::split_paths(&env::var_os("PATH").unwrap_or_default())
        .chain([unpacked])
        .chain(debian_postgres())
        .map(|directory| directory.join(name))
        .find(|path| path.is_file())
        .unwrap_or_else(|| panic!("`{name}` is not installed: run scripts/install-servers"))
}

/// Newest first.
fn debian_postgres() -> impl Iterator<Item = PathBuf> {
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten();
    let mut versions: Vec<_> = versions.flatten().map(|entry| entry.path()).collect();
    versions.sort();
    versions.into_iter().rev().map(|version| version.join("bin"))
}
