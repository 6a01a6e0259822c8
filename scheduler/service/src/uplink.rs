//! Which scheduler an agent follows: the elected one, or its own if it cannot reach that.

use std::time::Duration;

use proofmill_pipeline::task::Id;

/// The time between two calls of [`Uplink::tick`].
pub(crate) const TICK: Duration = Duration::from_secs(1);

/// A scheduler that is silent for a lease is voted out. One that is silent for two is out of reach,
const LEASES_IF_NEVER_HEARD: u32 = 2;
/// unless it has answered before. It is then likelier overloaded, which racing would make worse.
const LEASES_IF_HEARD: u32 = 12;

pub(crate) struct Uplink {
    lease_ticks: u32,
    elected: Option<Id>,
    was_heard: bool,
    /// Counted in ticks, so that a stall of this process is no silence of the scheduler.
    silence: u32,
    interruptions: u64,
}

impl Uplink {
    pub(crate) fn new(lease: Duration) -> Self {
        let lease_ticks = u32::try_from(lease.as_secs()).unwrap_or(u32::MAX).max(2);
        Self { lease_ticks, elected: None, was_heard: false, silence: 0, interruptions: 0 }
    }

    pub(crate) fn elect(&mut self, scheduler: Option<Id>) {
        if std::mem::replace(&mut self.elected, scheduler) != scheduler {
            (self.silence, self.was_heard) = (0, false);
        }
    }

    pub(crate) fn heard(&mut self, from: Id) {
        if self.elected == Some(from) {
            (self.silence, self.was_heard) = (0, true);
        }
    }

    /// Gives the scheduler to ping. Silence does not count while contact with the store breaks,
    /// or an outage would leave every agent on its own.
    pub(crate) fn tick(&mut self, interruptions: u64) -> Option<Id> {
        let is_unbroken =
            std::mem::replace(&mut self.interruptions, interruptions) == interruptions;
        let goes_on = is_unbroken || self.is_cut_off();
        self.silence = if goes_on { self.silence.saturating_add(1) } else { 0 };
        self.elected.filter(|_| self.silence >= self.lease_ticks)
    }

    pub(crate) fn is_cut_off(&self) -> bool {
        let leases = if self.was_heard { LEASES_IF_HEARD } else { LEASES_IF_NEVER_HEARD };
        self.elected.is_some() && self.silence > self.lease_ticks.saturating_mul(leases)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn uplink() -> Uplink {
        let mut uplink = Uplink::new(Duration::from_secs(5));
        uplink.elect(Some(Id::named("scheduler")));
        uplink
    }

    #[test]
    fn a_silent_scheduler_is_pinged_after_one_lease_and_left_after_two_until_it_answers() {
        let mut uplink = uplink();
        let ticks: Vec<_> =
            (0..11).map(|_| (uplink.tick(0).is_some(), uplink.is_cut_off())).collect();
        assert_eq!(
            [3, 4, 9, 10].map(|n| ticks[n]),
            [(false, false), (true, false), (true, false), (true, true)]
        );
        uplink.heard(Id::named("scheduler"));
        let left_after = (1..100).find(|_| uplink.tick(0).is_some() && uplink.is_cut_off());
        assert_eq!(left_after, Some(61));
    }

    #[test]
    fn an_outage_of_any_length_leaves_no_agent_on_its_own() {
        let mut uplink = uplink();
        for second in 0..1000 {
            uplink.tick(second / 3);
            assert!(!uplink.is_cut_off());
        }
    }
}
