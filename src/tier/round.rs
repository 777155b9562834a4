//! One round of asking Redis for some keys' copies or leases.

use std::sync::Arc;
use std::time::Instant;

use super::pending::Target;
use super::redis::{EncodedKey, Fill, Holder, Lookup, Remote, Want};
use super::state::Tier;

/// A key that Redis may yet answer.
pub(super) struct Sought {
    /// Its place among the requests of its load.
    pub index: usize,
    pub key: EncodedKey,
    pub holder: Holder,
    /// The header of a copy that is of no use.
    pub refused: Option<Vec<u8>>,
    /// The size of its copy, if that was too large to be sent unasked.
    pub size: usize,
    /// Set once it has waited for another process. It is the token of the holder that had last
    /// failed to share the key when the wait began, or is empty.
    pub unshared_before: Option<Vec<u8>>,
    /// The last reply was not a reason to wait.
    pub is_due: bool,
}

impl Sought {
    pub(super) fn new(index: usize, key: EncodedKey, holder: Holder) -> Self {
        Self {
            index,
            key,
            holder,
            refused: None,
            size: 0,
            unshared_before: None,
            is_due: true,
        }
    }

    /// Whether a copy that it finds now is the outcome of a load that ended after this one began.
    pub(super) fn expects_new_copy(&self) -> bool {
        self.refused.is_some() || self.unshared_before.is_some()
    }
}

/// Where and when a round was sent.
#[derive(Clone)]
pub(super) struct Sent {
    pub remote: Arc<Remote>,
    pub at: Instant,
    server_changes: u64,
}

impl Sent {
    /// If so, the round may have read copies that this cache has invalidated on the old primary.
    pub(super) fn has_server_changed(&self) -> bool {
        self.remote.server_changes() != self.server_changes
    }
}

pub(super) struct Round {
    pub sent: Sent,
    /// A reply is `None` if its call failed, or its key was not asked for.
    pub replies: Vec<(Sought, Option<Lookup>)>,
}

impl Round {
    pub(super) async fn run(tier: Arc<Tier>, sought: Vec<Sought>) -> Self {
        let remote = tier.started().await;
        let server_changes = tier.catch_up_with_server(&remote);
        // Redis may still hold a copy of a key whose invalidation is pending.
        let is_pending = |it: &Sought| tier.is_pending(|| Target::Key(it.key.clone()));
        let is_asked: Vec<_> = sought.iter().map(|it| !is_pending(it)).collect();
        let asked = sought.iter().zip(&is_asked).filter(|(_, yes)| **yes);
        let wants = asked.map(|(it, _)| Want {
            key: &it.key,
            holder: it.holder,
            refused: it.refused.as_deref(),
            size: it.size,
        });
        let (wants, at): (Vec<_>, _) = (wants.collect(), Instant::now());
        let results = remote.get_or_lease(&wants, tier.config.lease).await;
        tier.report_first(&results);

        let mut results = results.into_iter();
        let replies = is_asked
            .into_iter()
            .map(|yes| yes.then(|| results.next())??.ok());
        Self {
            replies: sought.into_iter().zip(replies).collect(),
            sent: Sent {
                remote,
                at,
                server_changes,
            },
        }
    }

    /// Gives up the leases that the round has won. If that fails, the node tries again later.
    pub(super) async fn release(self) {
        let mut releases = Vec::new();
        for (sought, reply) in &self.replies {
            if let Some(Lookup::Leased) = reply {
                releases.push(Fill {
                    key: &sought.key,
                    holder: sought.holder,
                    copy: None,
                    is_unshared: false,
                });
            }
        }
        let _ = self.sent.remote.fill(releases).await;
    }
}
