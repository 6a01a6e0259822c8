//! Deciding that a member is dead, from one clock and no I/O.
//!
//! Silence counts only while this member's own heartbeats come back through the store, so an outage
//! of the store, or a stall of this process, condemns nobody.

use std::collections::BTreeMap;
use std::time::Duration;

use proofmill_pipeline::task::Id;
use proofmill_store::Revision;
use tokio::time::Instant;

/// This many members listen to everyone, and everyone listens to them. Traffic is linear in members.
const MONITORS: usize = 3;

/// Whose heartbeats to listen to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Scope {
    Everyone,
    Only(Vec<Id>),
}

/// Members are known by the ids of their heartbeat records.
pub(super) struct FailureDetector {
    me: Id,
    heartbeat: Duration,
    longest_gap: Duration,
    members: BTreeMap<Id, Peer>,
    contact: Option<Contact>,
    scope: Scope,
}

struct Peer {
    lease: Duration,
    /// Its last heartbeat, or else when listening to it began.
    heard: Instant,
    revision: Revision,
}

/// An unbroken run of this member's own heartbeats coming back.
#[derive(Clone, Copy)]
struct Contact {
    since: Instant,
    last_echo: Instant,
    /// All that was written before this moment has been heard.
    current_to: Instant,
}

impl FailureDetector {
    pub(super) fn new(me: Id, heartbeat: Duration, lease: Duration) -> Self {
        let longest_gap = (lease / 2).max(heartbeat * 3 / 2);
        let members = BTreeMap::new();
        Self { me, heartbeat, longest_gap, members, contact: None, scope: Scope::Everyone }
    }

    /// Its record was written, which is a sign of life too.
    pub(super) fn joined(&mut self, member: Id, lease: Duration, now: Instant) {
        self.members.insert(member, Peer { lease, heard: now, revision: 0 });
    }

    pub(super) fn left(&mut self, member: Id) {
        self.members.remove(&member);
    }

    /// Says whether the heartbeat was news. A watch that is opened anew replays old ones.
    pub(super) fn heard(&mut self, member: Id, revision: Revision, now: Instant) -> bool {
        let peer = self.members.get_mut(&member).filter(|peer| peer.revision < revision);
        peer.map(|peer| (peer.heard, peer.revision) = (now, revision)).is_some()
    }

    /// The store refused a heartbeat, and so may have refused those of others.
    pub(super) fn refused(&mut self) {
        self.contact = None;
    }

    /// The heartbeat that this member sent at `sent` has come back. Gives the members that are dead.
    pub(super) fn echoed(&mut self, sent: Instant, now: Instant) -> Vec<Id> {
        // A watch that is opened anew replays old ones. Going back to them would change the scope
        // again, and so open another watch, without end.
        if self.contact.is_some_and(|contact| sent <= contact.current_to) {
            return Vec::new();
        }
        let unbroken = self.contact.filter(|contact| now - contact.last_echo <= self.longest_gap);
        let since = unbroken.map_or(now, |contact| contact.since);
        self.contact = Some(Contact { since, last_echo: now, current_to: sent });
        self.lapses().filter(|&(_, lapse)| lapse <= sent).map(|(member, _)| member).collect()
    }

    /// When a lease would next lapse. A heartbeat sent at that moment settles it without delay.
    pub(super) fn next_lapse(&self, after: Instant) -> Option<Instant> {
        self.lapses().map(|(_, lapse)| lapse).filter(|&lapse| lapse > after).min()
    }

    /// Whose heartbeats to listen to from now on. If all monitors are late, everyone stands in.
    pub(super) fn refocus(&mut self, now: Instant) -> &Scope {
        let monitors: Vec<_> = self.members.keys().copied().take(MONITORS).collect();
        let late = |member| {
            let silent_since = |contact: Contact| self.members[member].heard.max(contact.since);
            self.contact.is_some_and(|contact| {
                silent_since(contact) + self.heartbeat * 3 / 2 < contact.current_to
            })
        };
        let scope = if monitors.len() < MONITORS
            || monitors.contains(&self.me)
            || monitors.iter().all(late)
        {
            Scope::Everyone
        } else {
            Scope::Only([monitors, vec![self.me]].concat())
        };
        if scope != self.scope {
            let unheard =
                self.members.iter_mut().filter(|(member, _)| !self.scope.includes(member));
            unheard.for_each(|(_, peer)| peer.heard = now);
            self.scope = scope;
        }
        &self.scope
    }

    fn lapses(&self) -> impl Iterator<Item = (Id, Instant)> {
        let watched = self.members.iter().filter(|(member, _)| self.scope.includes(member));
        let others = watched.filter(|(member, _)| **member != self.me);
        others.filter_map(|(&member, peer)| {
            Some((member, peer.heard.max(self.contact?.since) + peer.lease))
        })
    }
}

impl Scope {
    fn includes(&self, member: &Id) -> bool {
        match self {
            Self::Everyone => true,
            Self::Only(members) => members.contains(member),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Rig {
        detector: FailureDetector,
        ids: Vec<Id>,
        start: Instant,
    }

    /// A fleet of `size`, seen by member `me`, with a heartbeat of 1 s and a lease of 5 s.
    fn rig(size: u64, me: usize) -> Rig {
        let mut ids: Vec<_> = (0..size).map(|n| Id::named("member").nth(n)).collect();
        ids.sort();
        let (start, lease) = (Instant::now(), Duration::from_secs(5));
        let mut detector = FailureDetector::new(ids[me], Duration::from_secs(1), lease);
        ids.iter().for_each(|&id| detector.joined(id, lease, start));
        detector.refocus(start);
        Rig { detector, ids, start }
    }

    impl Rig {
        /// At `second`, hears `alive` and an own heartbeat from `sent`. Gives the dead.
        fn tick(&mut self, sent: u64, second: u64, alive: &[usize]) -> Vec<usize> {
            let [sent, now] = [sent, second].map(|at| self.start + Duration::from_secs(at));
            for &n in alive {
                self.detector.heard(self.ids[n], second + 1, now);
            }
            let dead = self.detector.echoed(sent, now);
            self.detector.refocus(now);
            dead.iter().map(|id| self.ids.binary_search(id).unwrap()).collect()
        }
    }

    #[test]
    fn a_member_is_dead_after_one_lease_of_silence() {
        let mut rig = rig(3, 0);
        let verdicts: Vec<_> = (0..6).map(|second| rig.tick(second, second, &[1])).collect();
        assert_eq!(verdicts, [vec![], vec![], vec![], vec![], vec![], vec![2]]);
    }

    #[test]
    fn heartbeats_that_queued_up_behind_a_paused_store_condemn_nobody() {
        let mut rig = rig(2, 0);
        rig.tick(0, 0, &[1]);
        assert!((1..=20).all(|sent| rig.tick(sent, 20, &[]).is_empty()));
        assert!((21..25).all(|second| rig.tick(second, second, &[]).is_empty()));
        assert_eq!(rig.tick(25, 25, &[]), [1]);
    }

    #[test]
    fn a_full_store_starts_every_lease_anew() {
        let mut rig = rig(2, 0);
        assert!((0..5).all(|second| rig.tick(second, second, &[]).is_empty()));
        rig.detector.refused();
        assert!((6..11).all(|second| rig.tick(second, second, &[]).is_empty()));
        assert_eq!(rig.tick(11, 11, &[]), [1]);
    }

    #[test]
    fn most_members_listen_to_the_monitors_alone() {
        let mut rig = rig(100, 50);
        assert!((0..10).all(|second| rig.tick(second, second, &[0, 1, 2]).is_empty()));
        assert_eq!(rig.detector.scope, Scope::Only([0, 1, 2, 50].map(|n| rig.ids[n]).to_vec()));
    }

    #[test]
    fn a_replay_of_its_own_heartbeats_does_not_narrow_the_scope_again() {
        let mut rig = rig(5, 4);
        (0..3).for_each(|second| drop(rig.tick(second, second, &[])));
        assert_eq!(rig.detector.scope, Scope::Everyone);
        rig.tick(0, 2, &[]);
        assert_eq!(rig.detector.scope, Scope::Everyone);
    }

    #[test]
    fn when_all_monitors_fall_silent_the_others_stand_in() {
        let mut rig = rig(5, 4);
        let verdicts: Vec<_> = (0..8).map(|second| rig.tick(second, second, &[])).collect();
        assert_eq!(
            (&verdicts[4], &verdicts[5], &verdicts[7]),
            (&vec![], &vec![0, 1, 2], &vec![0, 1, 2, 3])
        );
    }
}
