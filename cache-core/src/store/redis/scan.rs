//! Deletes keys by pattern, in small steps.

use futures_util::TryStreamExt;

use super::names::Names;
use super::router::Router;
use super::server::Server;
use crate::concurrent::Concurrent;
use crate::error::Error;

/// The keys that one SCAN looks at, which bounds how long it holds the server.
const SCAN_STEP: usize = 1000;

/// Deletes on every master the keys that match `pattern` and that `is_meant` confirms.
pub(super) async fn delete(
    router: &Router,
    pattern: &str,
    is_meant: &(dyn Fn(&[u8]) -> bool + Sync),
) -> Result<(), Error> {
    router.layout.partitions().try_for_each(|partition| router.route(partition).map(drop))?;
    let masters = router.masters(router.layout.partitions());
    let deletions: Concurrent<_> =
        masters.iter().map(|(server, _)| delete_on(server, pattern, is_meant)).collect();
    deletions.try_collect().await
}

async fn delete_on(
    server: &Server,
    pattern: &str,
    is_meant: &(dyn Fn(&[u8]) -> bool + Sync),
) -> Result<(), Error> {
    // A proxy's cursor need not fit a number.
    let mut cursor = "0".to_owned();
    loop {
        let mut scan = redis::cmd("SCAN");
        scan.arg(&cursor).arg("MATCH").arg(pattern).arg("COUNT").arg(SCAN_STEP);
        let (next, mut keys): (String, Vec<Vec<u8>>) = server.query(&scan).await?;
        keys.retain(|key| is_meant(key));
        keys.sort();
        let unlink = |keys: &[Vec<u8>]| {
            let mut unlink = redis::cmd("UNLINK");
            unlink.arg(keys);
            async move { server.query::<()>(&unlink).await }
        };
        // One command may name only the keys of one slot.
        let commands: Concurrent<_> =
            keys.chunk_by(|a, b| Names::same_partition(a, b)).map(unlink).collect();
        commands.try_collect::<()>().await?;
        if next == "0" {
            return Ok(());
        }
        cursor = next;
    }
}
