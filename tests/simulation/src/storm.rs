//! The faults of one run.

use std::sync::Arc;
use std::time::Duration;

use proofmill_agent::set_drain;
use proofmill_ledger::Ledger;
use proofmill_pipeline::task::Id;
use proofmill_store::{Key, Kind, LogEntry, Result};
use tokio::time::sleep;

use crate::disk::GARBAGE;
use crate::fleet::{Fleet, Process};
use crate::link::{Blow, Link};
use crate::operator::retry_dead;
use crate::restore::Backup;
use crate::world::{World, millis, one_in, pick};

const FOR_GOOD: Duration = Duration::from_secs(24 * 3600);

/// Deals the scenario's faults. Some of them may last beyond its return.
pub(crate) async fn rage(
    world: &Arc<World>,
    fleet: &Fleet,
    ledger: &mut Ledger,
    empty: Backup,
) -> Result<()> {
    let (scenario, mut drained) = (&world.scenario, Vec::new());
    let mut backup = scenario.restores.then_some(empty);
    for left in (0..scenario.faults).rev() {
        let Process { name, link, shutdown } =
            fleet.seats[fastrand::usize(..fleet.seats.len())].lock().unwrap().clone();
        let long = scenario.long_faults && one_in(2);
        let outage = if long { millis(61_000..80_000) } else { millis(100..8000) };
        // A stall between a look at the log and an append is safe only within the store's memory.
        let stall = if long { millis(20_000..35_000) } else { millis(100..10_000) };
        let blow = match fastrand::u8(..4) {
            0 if !scenario.solo => Blow::Stall(stall),
            1 if !scenario.solo => Blow::Partition(outage),
            _ => Blow::Crash,
        };
        match fastrand::u8(if scenario.solo { 4..16 } else { 0..22 }) {
            0 => world.take_store_down(outage),
            1 => {
                world.note(format_args!("the store is full for {outage:?}"));
                let end = world.troubled_for(outage);
                world.change_weather(|weather| weather.full_until = end);
            }
            2 => {
                set_drain(ledger, &name, true).await?;
                drained.push(name);
            }
            3 => shutdown.drain.cancel(),
            4 => link.strike(blow),
            16 | 17 => litter(world),
            18 => open_draft(world).await?,
            19.. => {
                let links = fleet.seats.iter().map(|seat| seat.lock().unwrap().link.clone());
                cut_bus(&link, links, if one_in(3) { FOR_GOOD } else { outage });
            }
            _ => link.set_trap(blow, fastrand::u32(..30)),
        }
        sleep(millis(0..2000)).await;
        if let Some(backup) = backup.take_if(|_| left == 0 || one_in(4)) {
            backup.restore(world, fleet);
            *ledger = world.open(&Link::new(world, false)).await?;
        } else if backup.is_some() && one_in(2) {
            backup = Some(Backup::take(world));
        }
        if one_in(3) {
            retry_dead(world, ledger).await?;
        }
    }
    sleep(millis(1000..4000)).await;
    for name in drained {
        set_drain(ledger, &name, false).await?;
    }
    Ok(())
}

/// Cuts the bus between a process and most others, one way or both. All still reach the store.
pub(crate) fn cut_bus(link: &Link, others: impl Iterator<Item = Link>, time: Duration) {
    let (world, one) = (link.world(), link.number());
    for other in others.map(|other| other.number()).filter(|&other| other != one && !one_in(4)) {
        let (out, back) = ((one, other), (other, one));
        for &(from, to) in pick::<&[_]>(&[&[out], &[back], &[out, back]]) {
            world.note(format_args!("the bus from #{from} to #{to} is cut for {time:?}"));
            world.routes().cut(from, to, time);
        }
    }
}

/// Some client writes where it should not.
fn litter(world: &World) {
    let id = Id::named("litter").nth(world.next_number());
    let (kind, reader) = pick(&[
        (Kind::Task, "prove"),
        (Kind::Input, "order"),
        (Kind::Member, "_"),
        (Kind::Cancel, "_"),
        (Kind::Route, "_"),
        (Kind::Pressure, "_"),
    ]);
    let (key, queue) = (Key::of(kind, reader, id), world.pipeline.result_queues()[0].to_owned());
    world.witness().garbage.push(key.clone());
    world.apply(0, |disk| {
        disk.put(&key, GARBAGE.into(), None);
        disk.append(LogEntry { queue: Some(queue), id, headers: [].into(), body: GARBAGE.into() });
    });
}

/// A command that is run with a draft of the pipeline file changes no setting.
async fn open_draft(world: &Arc<World>) -> Result<()> {
    let mut draft = (*world.pipeline).clone();
    (draft.delivery.keep_done, draft.delivery.max_attempts) = (Duration::from_secs(1), 1);
    let ledger = world.open_as(&Link::new(world, false), Arc::new(draft)).await?;
    if ledger.routing.delivery() != world.pipeline.delivery {
        world.witness().report("a draft changed the fleet's [delivery]".to_owned());
    }
    Ok(())
}
