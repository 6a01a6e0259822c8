//! Abandoning the blocks of an old fork.

use proofmill_pipeline::task::{Fork, Lineage};
use proofmill_store::Result;

use crate::{Cancel, DoneReason, ResultLog, Tasks};

/// What a cancel did.
#[derive(Clone, Copy, Debug)]
pub struct Cancelled {
    /// The fork that began.
    pub fork: Fork,
    /// The tasks and collector inputs that it removed itself. Agents and collectors remove others.
    pub tasks: usize,
}

/// Ends all work that reaches block `from` or later. Those blocks can then be submitted anew.
pub async fn cancel(tasks: &Tasks, results: &ResultLog, from: u64) -> Result<Cancelled> {
    let records = &tasks.records;
    let ingress_end = match records.store().ingress() {
        Some(ingress) => records.with_retry(|| ingress.end()).await?,
        None => 0,
    };
    let fork = tasks.routing.latest_forks().await?.latest();
    let mut cancel = Cancel { fork, from, ingress_end, author: records.new_id() };
    loop {
        cancel.fork += 1;
        let key = Cancel::key(cancel.fork);
        records.create(&key, &cancel).await?;
        if records.read(&key).await?.as_ref() == Some(&cancel) {
            results.append_notice(&cancel).await?;
            break;
        }
    }
    let is_doomed = |lineage: Lineage| lineage.fork < cancel.fork && lineage.blocks.last >= from;
    let doomed =
        tasks.scan(|key, task| is_doomed(task.message.lineage).then(|| key.clone())).await?;
    let cancelled = Cancelled { fork: cancel.fork, tasks: doomed.len() };
    tasks.discard_all(doomed, DoneReason::Cancelled).await.map(|_| cancelled)
}
