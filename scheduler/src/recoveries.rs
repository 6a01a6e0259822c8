//! The writes that are the scheduler's own: for tasks that no agent will take any further.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use proofmill_pipeline::task::{Holder, Id};
use proofmill_store::Revision;

use crate::entry::{Settling, TaskEntry};

const AT_ONCE: usize = 32;
/// One that waits for a full stream must not stop every stage.
const LONGEST_BLOCK: Duration = Duration::from_secs(1);

/// What a task needs that is no attempt.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Recovery {
    /// End the run of a holder that is gone.
    Free(Holder),
    /// Create the successors of a task whose agent died first.
    Complete,
    /// Remove a cancelled task.
    Discard,
    /// Make a task dead, if it is still at this revision.
    GiveUp(Revision),
}

#[derive(Default)]
pub(crate) struct Recoveries {
    pub due: BTreeMap<Id, Recovery>,
    begun: BTreeMap<Id, Begun>,
}

struct Begun {
    planned_at: Revision,
    /// Whether it may be about to put a task in line. Assignments wait for it, to keep their order.
    blocks: bool,
    since: Instant,
    /// Set once it has ended.
    settling: Option<Settling>,
}

impl Recoveries {
    /// The next that is due, if there is room for it. `revision` gives that of a task.
    pub(crate) fn begin(
        &mut self,
        revision: impl Fn(Id) -> Revision,
        now: Instant,
    ) -> Option<(Id, Recovery)> {
        let (id, recovery) = (self.begun.len() < AT_ONCE).then(|| self.due.pop_first())??;
        let blocks = matches!(recovery, Recovery::Free(_) | Recovery::Complete);
        self.begun
            .insert(id, Begun { planned_at: revision(id), blocks, since: now, settling: None });
        Some((id, recovery))
    }

    /// Gives the moment until which it may wait for the watch.
    pub(crate) fn end(
        &mut self,
        id: Id,
        revision: Option<Revision>,
        now: Instant,
    ) -> Option<Instant> {
        let begun = self.begun.get_mut(&id)?;
        begun.blocks &= revision != Some(begun.planned_at);
        Some(begun.settling.insert(Settling::new(revision, begun.planned_at, now)).deadline)
    }

    /// Forgets a recovery once the view shows what it wrote. Says whether the task has none now.
    pub(crate) fn settle(&mut self, id: Id, task: Option<&TaskEntry>, now: Instant) -> bool {
        self.due.remove(&id);
        let is_over = |begun: &Begun| begun.settling.is_some_and(|it| it.is_over(task, now));
        let is_clear = self.begun.get(&id).is_none_or(is_over);
        if is_clear {
            self.begun.remove(&id);
        }
        is_clear
    }

    pub(crate) fn block_assignments(&self, now: Instant) -> bool {
        self.begun.values().any(|begun| begun.blocks && now < begun.since + LONGEST_BLOCK)
    }
}
