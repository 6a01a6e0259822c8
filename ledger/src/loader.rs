//! A submission on its way into the store, a batch at a time.

use proofmill_pipeline::json::InputTask;
use proofmill_pipeline::task::{Forks, Id, Tip};

use crate::submit::Arrival;
use crate::{Error, Gauge, IN_FLIGHT, Ledger, Result, Route, Submission, Submitted};

/// A batch ends once it has this many bytes, so that the store's size is checked in time.
const BATCH_BYTES: usize = 512 << 10;

/// Stores tasks oldest block first, for a caller that decides when there is room.
pub struct Loader {
    ledger: Ledger,
    submission: Submission,
    readers: Vec<Route>,
    forks: Forks,
    /// The round and the next position of tasks that must not count as duplicates.
    again: Option<(Id, u64)>,
    tasks: std::vec::IntoIter<InputTask>,
    submitted: Submitted,
}

impl Loader {
    /// Tells the collectors which blocks are to come, and stores no task yet.
    pub async fn new(
        ledger: &Ledger,
        submission: Submission,
        mut tasks: Vec<InputTask>,
    ) -> Result<Self> {
        let (queue, topology) = (&submission.queue, ledger.topology()?);
        let readers: Vec<_> = topology.readers(queue).cloned().collect();
        if readers.is_empty() && topology.is_open() {
            tracing::warn!(
                "nothing reads `{queue}` yet: its tasks are kept for the first that does"
            );
        } else if readers.is_empty() {
            return Err(Error::Unusable(format!(
                "no stage or collector reads the queue `{queue}`"
            )));
        }
        tasks.sort_by_key(|task| task.block);
        if let (Some(first), Some(last)) = (tasks.first(), tasks.last()) {
            ledger.note_extent(first.block, submission.whole_input.then_some(last.block)).await?;
        }
        Ok(Self {
            ledger: ledger.clone(),
            forks: ledger.current_forks().await?,
            again: submission.again.then(|| (ledger.new_id(), 0)),
            submission,
            readers,
            tasks: tasks.into_iter(),
            submitted: Submitted::default(),
        })
    }

    /// The stages and collectors that read the queue.
    pub fn readers(&self) -> &[Route] {
        &self.readers
    }

    /// The tasks that have yet to be stored, oldest block first.
    pub fn remaining(&self) -> &[InputTask] {
        self.tasks.as_slice()
    }

    /// What has become of the others.
    pub fn submitted(&self) -> Submitted {
        self.submitted
    }

    /// Stores the next few tasks, however full the queue and the store are.
    pub async fn load(&mut self) -> Result<()> {
        let mut gauge = self.ledger.gauge()?;
        let batch = self.take_batch(&mut gauge, |_, _| true)?;
        self.store(&batch, &mut gauge).await
    }

    /// The next few tasks, up to the first whose block `admits` refuses. Each is counted in `gauge`
    /// before the next is judged.
    pub(crate) fn take_batch(
        &mut self,
        gauge: &mut Gauge,
        admits: impl Fn(&Gauge, u64) -> bool,
    ) -> Result<Vec<Arrival>> {
        let Submission { queue, hardware, trace, pace, .. } = &self.submission;
        let most = if pace.is_some() { 1 } else { IN_FLIGHT };
        let (topology, mut batch, mut bytes) = (self.ledger.topology()?, Vec::new(), 0);
        while batch.len() < most
            && bytes < BATCH_BYTES
            && let [InputTask { block, .. }, ..] = *self.tasks.as_slice()
        {
            let fork = self.forks.of(block);
            if topology.forks.cancelled(Tip { block, fork }) {
                // The blocks ascend, so a cancel takes all that are left.
                self.submitted.cancelled = std::mem::take(&mut self.tasks).len();
            }
            let Some(task) = admits(gauge, block).then(|| self.tasks.next()).flatten() else {
                break;
            };
            bytes += task.payload.len();
            let mut arrival = Arrival::new(queue, task, fork, self.again)
                .needing(hardware.clone())
                .traced(*trace);
            self.again = self.again.map(|(round, position)| (round, position + 1));
            arrival.count_in(gauge, &self.readers);
            batch.push(arrival);
        }
        Ok(batch)
    }

    pub(crate) async fn store(&mut self, batch: &[Arrival], gauge: &mut Gauge) -> Result<()> {
        for new in self.ledger.admit(batch, gauge).await? {
            *(if new { &mut self.submitted.new } else { &mut self.submitted.duplicates }) += 1;
        }
        Ok(())
    }
}
