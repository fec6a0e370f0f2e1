//! The bytes that a cache holds beside each entity, with an id and a 23-byte email as keys.

use crate::heap::Probe;
use crate::report::{Line, Target, Unit, grouped};

pub fn run() -> Vec<Line> {
    let users = 1_000_000;
    let ours = Probe::Ours { users }.run().held;
    let work = format!("bytes beside each of {} entities", grouped(users));
    let line =
        |name, probe: Probe| Line::new(&work, Unit::Bytes, ours).beside(name, probe.run().held);
    vec![
        line("two quick_caches", Probe::TwoQuicks { users }).target(Target::AtMost(144.0)),
        line("two dashmaps", Probe::TwoDashes { users }),
        line("two mokas", Probe::TwoMokas { users }),
    ]
}
