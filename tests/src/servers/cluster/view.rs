//! What one node believes about the cluster.

use std::ops::RangeInclusive;

use crate::servers::Redis;

/// The reply to `CLUSTER NODES`, in a form that is equal on nodes that agree.
#[derive(PartialEq)]
pub(super) struct View(Vec<Member>);

#[derive(PartialEq)]
pub(super) struct Member {
    pub id: String,
    /// The id of its master, if it is a replica.
    pub master: Option<String>,
    pub failing: bool,
    pub slots: Vec<RangeInclusive<u16>>,
}

impl View {
    pub async fn of(node: &Redis) -> Self {
        let text: String = node.command(&["CLUSTER", "NODES"]).await;
        let mut members: Vec<_> = text.lines().filter_map(Member::parse).collect();
        members.sort_by(|a, b| a.id.cmp(&b.id));
        Self(members)
    }

    pub fn member(&self, id: &str) -> Option<&Member> {
        self.0.iter().find(|member| member.id == id)
    }
}

impl Member {
    fn parse(line: &str) -> Option<Self> {
        let fields: Vec<_> = line.split(' ').collect();
        let [id, _, flags, master, _, _, _, _, slots @ ..] = fields.as_slice() else {
            return None;
        };
        (!flags.contains("handshake")).then(|| Self {
            id: (*id).to_owned(),
            master: (*master != "-").then(|| (*master).to_owned()),
            failing: flags.contains("fail"),
            slots: slots.iter().filter_map(|slots| parse_range(slots)).collect(),
        })
    }
}

/// Gives nothing for the bracketed note on a slot that is moving.
fn parse_range(text: &str) -> Option<RangeInclusive<u16>> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    Some(first.parse().ok()?..=last.parse().ok()?)
}
