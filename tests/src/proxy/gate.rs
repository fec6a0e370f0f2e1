//! Gates, which stop chosen bytes on the wire so that a test can order a race without sleeping.

use std::sync::Mutex;

use tokio::sync::watch;
use tokio::time::timeout;

use super::state::Direction;
use super::window::Window;
use crate::eventually::DEADLINE;

/// Holds one chunk, and all behind it in that direction on its connection. Dropping it releases.
#[must_use = "a gate that is dropped holds nothing"]
pub struct Gate {
    needle: Vec<u8>,
    reached: watch::Receiver<bool>,
    /// Closing the channel gives the verdict: its last value says whether to cut.
    cut: watch::Sender<bool>,
}

impl Gate {
    /// Waits until the chunk is held and all before it has been passed on.
    pub async fn reached(&self) {
        let mut reached = self.reached.clone();
        let needle = self.needle.escape_ascii();
        match timeout(DEADLINE, reached.wait_for(|reached| *reached)).await {
            Ok(Ok(_)) => {}
            Ok(Err(_)) => panic!("the connection closed before `{needle}` reached the gate"),
            Err(_) => panic!("`{needle}` did not reach the gate within {DEADLINE:?}"),
        }
    }

    /// Lets the held bytes go on.
    pub fn release(self) {}

    /// Drops the held bytes and closes their connection, now or when the gate is reached.
    pub fn cut(self) {
        self.cut.send_replace(true);
    }
}

/// The connection's end of a [`Gate`].
pub(super) struct Hold {
    direction: Direction,
    needle: Vec<u8>,
    reached: watch::Sender<bool>,
    cut: watch::Receiver<bool>,
}

impl Hold {
    /// Waits for the test's verdict, and tells whether that is to cut.
    pub async fn ends_in_cut(mut self) -> bool {
        self.reached.send_replace(true);
        self.cut.wait_for(|cut| *cut).await.is_ok()
    }

    fn is_released(&self) -> bool {
        self.cut.has_changed().is_err() && !*self.cut.borrow()
    }
}

/// The gates that nothing has reached yet, oldest first.
#[derive(Default)]
pub(super) struct Gates(Mutex<Vec<Hold>>);

impl Gates {
    pub fn arm(&self, direction: Direction, needle: &[u8]) -> Gate {
        let (reached_sender, reached) = watch::channel(false);
        let (cut, cut_receiver) = watch::channel(false);
        self.0.lock().unwrap().push(Hold {
            direction,
            needle: needle.to_vec(),
            reached: reached_sender,
            cut: cut_receiver,
        });
        Gate { needle: needle.to_vec(), reached, cut }
    }

    pub fn take_match(&self, direction: Direction, window: &Window) -> Option<Hold> {
        let mut holds = self.0.lock().unwrap();
        holds.retain(|hold| !hold.is_released());
        let position = holds
            .iter()
            .position(|hold| hold.direction == direction && window.contains(&hold.needle))?;
        Some(holds.remove(position))
    }
}
