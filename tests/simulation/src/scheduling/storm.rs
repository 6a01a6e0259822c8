//! The faults of one run. Half of those that strike one process strike the scheduler.

use std::sync::Arc;

use proofmill_ledger::membership::{Membership, Offer};
use proofmill_pipeline::task::{Holder, Role};
use proofmill_scheduler_service::SchedulerService;
use proofmill_store::Result;
use tokio::time::sleep;

use super::hosts::Hosts;
use super::site::Site;
use crate::link::{Blow, Link};
use crate::storm::cut_bus;
use crate::world::{World, millis, one_in};

/// Deals the plan's faults. Some of them may last beyond its return.
pub(super) async fn rage(site: &Arc<Site>, hosts: &Hosts) {
    let (world, mut collector) = (&site.world, None);
    for _ in 0..site.plan.faults {
        sleep(millis(0..2500)).await;
        let links: Vec<_> = hosts.links().into_iter().chain(collector.clone()).collect();
        let last_to_assign = world.routes().last_scheduler();
        let scheduler = links.iter().find(|link| Some(link.number()) == last_to_assign);
        let victim = scheduler.filter(|_| one_in(2)).or(fastrand::choice(&links)).unwrap();
        let time = if one_in(2) { millis(100..3000) } else { millis(5000..12_000) };
        match fastrand::u8(..10) {
            0 => world.take_store_down(time),
            1 => victim.strike(Blow::Stall(time)),
            2 => victim.strike(Blow::Partition(time)),
            3 => {
                let time = time * 2;
                world.troubled_for(time);
                cut_bus(victim, links.iter().cloned(), time);
            }
            4..7 if collector.is_none() => {
                // A collector outranks the scheduler, and half the fleet is slow to hear of it.
                let unaware = links.iter().filter(|_| one_in(2)).chain(scheduler);
                unaware.for_each(|link| link.strike(Blow::StaleMembers(time)));
                let link = collector.insert(Link::new(world, true)).clone();
                let site = site.clone();
                tokio::spawn(async move {
                    tokio::select! {
                        biased;
                        () = link.crashed() => {}
                        ended = schedule(&site.world, &link) => site.report(ended.map_err(|it| it.to_string())),
                    }
                });
            }
            _ => victim.strike(Blow::Crash),
        }
    }
}

/// A collector with nothing to collect.
async fn schedule(world: &World, link: &Link) -> Result<()> {
    let ledger = world.open(link).await?;
    let me = Holder { host: "collector".to_owned(), incarnation: ledger.records.new_id() };
    let membership = Membership::join(&ledger, Role::Collector, me, Offer::default()).await?;
    Err(SchedulerService::start(&ledger, &membership).failed().await)
}
