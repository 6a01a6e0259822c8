//! The chores that one member does for the fleet. If two do them for a while, no harm is done.

use std::convert::Infallible;
use std::time::Duration;

use futures_util::{StreamExt, future, stream};
use tokio::time::sleep;

use crate::format::move_up_when_ready;
use crate::intake::Intake;
use crate::results::watch_for_strays;
use crate::store::{Event, Revision};
use crate::submit::BUDGET_CHECK;
use crate::{Filter, IN_FLIGHT, Key, Kind, Ledger, Pressure, Result};

const LONGEST_SWEEP_INTERVAL: Duration = Duration::from_secs(3600);
const LOOKS_PER_SWEEP: u32 = 10;
const EVENTS_AT_ONCE: usize = 1024;

pub(super) async fn serve(ledger: Ledger) -> Result<Infallible> {
    let (strays, format) = (watch_for_strays(&ledger), move_up_when_ready(&ledger));
    let (never, ..) = future::try_join4(regulate(&ledger), sweep(&ledger), strays, format).await?;
    Ok(never)
}

/// Says which queues are full, and takes in from the entry subjects what there is room for.
async fn regulate(ledger: &Ledger) -> Result<Infallible> {
    let filters = [Kind::Task, Kind::Input, Kind::Pressure].map(Filter::all);
    let mut events = ledger.watch(filters.to_vec()).ready_chunks(EVENTS_AT_ONCE);
    let mailbox = ledger.store().mailbox();
    let letters =
        mailbox.as_ref().map_or_else(|| stream::pending().boxed(), |mailbox| mailbox.letters());
    let mut letters = letters.ready_chunks(IN_FLIGHT);
    let mut intake = mailbox.map(|mailbox| Intake::new(ledger.clone(), mailbox));
    let mut gauge = ledger.gauge()?;
    let (mut published, mut published_at) = (Pressure::default(), 0);
    loop {
        gauge.follow(&*ledger.topology()?);
        if gauge.is_caught_up() && gauge.pressure() != published {
            published = gauge.pressure();
            published_at = ledger.put(&Key::sole(Kind::Pressure), &published, None).await?;
        }
        let mut admitted = false;
        if let Some(intake) = &mut intake {
            admitted = intake.admit(&mut gauge).await?;
        }
        let waits_for_budget = ledger.delivery().max_store.is_some()
            && intake.as_ref().is_some_and(Intake::is_waiting);
        tokio::select! {
            biased;
            Some(letters) = letters.next() => if let Some(intake) = &mut intake {
                intake.sort(letters.into_iter().collect::<Result<_>>()?).await?;
            },
            Some(events) = events.next() => for event in events {
                match event? {
                    // What another steward wrote must be put right as well.
                    Event::Put(entry) if entry.key.kind == Kind::Pressure => if entry.revision > published_at {
                        published = entry.decode()?;
                    },
                    event => gauge.observe(&event)?,
                }
            },
            Some(()) = future::OptionFuture::from(intake.as_mut().map(Intake::overhear)) => {}
            () = future::ready(()), if admitted => {}
            () = sleep(BUDGET_CHECK), if waits_for_budget => {}
        }
    }
}

/// Its progress is on record, or stewards that change often would never get to a second sweep.
async fn sweep(ledger: &Ledger) -> Result<Infallible> {
    // The timer is a record that expires when a sweep is due.
    let [timer, mark] = ["sweep timer", "sweep mark"].map(|name| Key::named(Kind::Format, name));
    loop {
        let interval = ledger.delivery().keep_results.min(LONGEST_SWEEP_INTERVAL);
        let swept_at = ledger.get::<Revision>(&mark).await?.map_or(0, |mark| mark.record);
        for _ in 0..LOOKS_PER_SWEEP {
            if ledger.get::<()>(&timer).await?.is_none() {
                break;
            }
            sleep(interval / LOOKS_PER_SWEEP).await;
        }
        let blobs = ledger.snapshot(vec![Filter::all(Kind::Blob)]).await?;
        let unchanged = blobs.iter().filter(|blob| blob.revision < swept_at);
        ledger.sweep_blobs(&unchanged.map(|blob| (blob.key.id, blob.revision)).collect()).await?;
        let now = ledger.put(&timer, &(), Some(interval)).await?;
        ledger.put(&mark, &now, None).await?;
    }
}
