//! A boxed future for the signatures and bodies that the derive writes.

use std::pin::Pin;
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;

/// A struct, since the compiler checks it much faster than a `BoxFuture` or an `impl Future`.
#[must_use = "futures do nothing unless you `.await` or poll them"]
pub struct Boxed<'a, T>(BoxFuture<'a, T>);

/// Boxes a future.
pub fn boxed<'a, F: Future + Send + 'a>(future: F) -> Boxed<'a, F::Output> {
    Boxed(Box::pin(future))
}

impl<T> Future for Boxed<'_, T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        self.0.as_mut().poll(context)
    }
}
