//! The signals that ask the service to stop.

use std::io;

use tokio::signal::unix::{SignalKind, signal};

/// Resolves on SIGTERM or Ctrl-C. The handlers are in place on return, before the first poll, so a
/// signal that comes right after the start does not kill the process.
pub fn on_signal() -> io::Result<impl Future<Output = ()>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        tracing::info!("finishing the open requests");
    })
}
