//! Who is the scheduler. Every member works it out alike from the members' records.

use proofmill_pipeline::task::{Holder, Role};
use serde::{Deserialize, Serialize};

/// Whether a member can be the scheduler.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Candidacy {
    /// It cannot: it has no bus, or is of the first release.
    #[default]
    None,
    /// It would have to read the tasks first.
    Cold,
    /// It has read them, and follows them.
    Warm,
}

/// The members that watch the tasks.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Election {
    /// The scheduler, if any member can be that.
    pub active: Option<Holder>,
    /// The one that takes its place, as soon as it is gone or this one has read the tasks.
    pub standby: Option<Holder>,
}

impl Election {
    /// `members` come in the order of their records' ids, which also picks the leader.
    pub(super) fn among<'a>(members: impl Iterator<Item = (Role, &'a Holder, Candidacy)>) -> Self {
        let mut ranked: Vec<_> = members.filter(|&(.., it)| it != Candidacy::None).collect();
        ranked.sort_by_key(|&(role, ..)| role);
        let warm = ranked.iter().position(|&(.., candidacy)| candidacy == Candidacy::Warm);
        let Some((role, active, _)) =
            (!ranked.is_empty()).then(|| ranked.remove(warm.unwrap_or(0)))
        else {
            return Self::default();
        };
        // Where a collector schedules, no agent pays for the backlog with its memory.
        let standby = ranked.first().filter(|&&(other, ..)| other <= role);
        Self { active: Some(active.clone()), standby: standby.map(|&(_, it, _)| it.clone()) }
    }
}

#[cfg(test)]
mod tests {
    use proofmill_pipeline::task::Id;

    use super::Candidacy::{Cold, Warm};
    use super::Role::{Agent, Collector};
    use super::*;

    /// The places of the scheduler and its standby among `members`.
    fn elect(members: &[(Role, Candidacy)]) -> [Option<usize>; 2] {
        let holder = |n: usize| Holder { host: n.to_string(), incarnation: Id::named("run") };
        let holders: Vec<_> = (0..members.len()).map(holder).collect();
        let members = members.iter().zip(&holders).map(|(&(role, it), holder)| (role, holder, it));
        let Election { active, standby } = Election::among(members);
        [active, standby].map(|holder| holder.map(|holder| holder.host.parse().unwrap()))
    }

    #[test]
    fn a_collector_takes_over_from_an_agent_only_once_it_has_read_the_tasks() {
        let fleet = |collector| [(Agent, Warm), (Agent, Warm), (Collector, collector)];
        assert_eq!(elect(&fleet(Candidacy::None)), [Some(0), Some(1)]);
        assert_eq!(elect(&fleet(Cold)), [Some(0), Some(2)]);
        assert_eq!(elect(&fleet(Warm)), [Some(2), None]);
    }

    #[test]
    fn with_nobody_warm_the_first_that_can_is_elected() {
        assert_eq!(elect(&[(Agent, Candidacy::None), (Agent, Cold)]), [Some(1), None]);
        assert_eq!(elect(&[(Collector, Candidacy::None)]), [None, None]);
    }
}
