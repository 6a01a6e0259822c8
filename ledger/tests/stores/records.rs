//! Creating, swapping, reading and expiring records.

use std::time::Duration;

use futures_util::future::join_all;
use proofmill_ledger::{DoneReason, Ledger};
use proofmill_store::{Error, FORMAT, Key, Kind};

use crate::rig::{
    ALL, Backend, NATS, UNREPLICATED, answered, connect, id, on, open, pause, pipeline,
    stream_info, task,
};

#[test]
fn of_racing_creates_in_any_lanes_exactly_one_wins() {
    on(ALL, async |mut rig| {
        let ledgers = [rig.ledger().await, rig.ledger().await, rig.ledger().await];
        for number in 0..25 {
            let racers = (0..9).map(async |racer: usize| {
                let key = Key { lane: format!("lane{}", racer % 4), ..task("prove", number) };
                let won = ledgers[racer % 3].records.create(&key, &racer).await.unwrap();
                // Losing to a write that is only in flight would leave nothing to be found here.
                let found = ledgers[racer % 3].records.find(key.id).await.unwrap().unwrap();
                (won.map(|revision| (key, revision)), (found.key, found.revision))
            });
            let (won, found): (Vec<_>, Vec<_>) = join_all(racers).await.into_iter().unzip();
            let winners: Vec<_> = won.into_iter().flatten().collect();
            assert_eq!(winners.len(), 1);
            assert_eq!(found, vec![winners[0].clone(); 9]);
        }
    });
}

#[test]
fn an_id_is_refused_while_it_has_a_record_or_a_done_marker() {
    on(ALL, async |mut rig| {
        let (ledger, key) = (rig.ledger().await, task("prove", 1));
        let revision = ledger.records.create(&key, &1).await.unwrap().unwrap();
        let elsewhere = Key::of(Kind::Input, "gather", key.id);
        assert_eq!(ledger.records.create(&elsewhere, &2).await.unwrap(), None);
        assert!(ledger.records.get::<u64>(&elsewhere).await.unwrap().is_none());

        ledger.tasks.retire(&key, revision, DoneReason::Done).await.unwrap();
        assert_eq!(ledger.records.create(&key, &3).await.unwrap(), None);
        assert!(ledger.records.find(key.id).await.unwrap().is_none());

        // With no removal beside it, the marker alone must do.
        ledger.tasks.mark_done(id(2), DoneReason::Late).await.unwrap();
        assert_eq!(ledger.records.create(&task("prove", 2), &4).await.unwrap(), None);
        assert!(ledger.records.find(id(2)).await.unwrap().is_none());
        assert_eq!(ledger.tasks.done_reason(id(2)).await.unwrap(), Some(DoneReason::Late));
        assert!(ledger.records.create(&task("prove", 3), &5).await.unwrap().is_some());
    });
}

/// Adds `item` to a list, by compare-and-set, exactly once.
pub(crate) async fn push(ledger: &Ledger, key: &Key, item: u64) {
    loop {
        let mut list = ledger.records.get::<Vec<u64>>(key).await.unwrap().unwrap();
        if list.record.contains(&item) {
            return;
        }
        list.record.push(item);
        if ledger.records.update(key, &list.record, list.revision).await.unwrap().is_some() {
            return;
        }
    }
}

#[test]
fn a_swap_needs_the_current_revision_and_loses_no_update() {
    on(ALL, async |mut rig| {
        let (ledgers, key) = ([rig.ledger().await, rig.ledger().await], task("prove", 1));
        let ledger = &ledgers[0];
        let stale = ledger.records.create(&key, &[0]).await.unwrap().unwrap();
        join_all((1..20).map(|item| push(&ledgers[item as usize % 2], &key, item))).await;
        assert_eq!(ledger.records.update(&key, &[0], stale).await.unwrap(), None);
        assert_eq!(ledger.records.remove(&key, stale).await.unwrap(), None);
        let mut list = ledger.records.get::<Vec<u64>>(&key).await.unwrap().unwrap();
        list.record.sort();
        assert_eq!(list.record, Vec::from_iter(0..20));

        assert!(ledger.records.remove(&key, list.revision).await.unwrap() > Some(list.revision));
        assert_eq!(ledger.records.update(&key, &[0], list.revision).await.unwrap(), None);
        let absent = task("prove", 2);
        assert_eq!(ledger.records.update(&absent, &[0], list.revision).await.unwrap(), None);
        assert!(ledger.records.get::<Vec<u64>>(&key).await.unwrap().is_none());
    });
}

#[test]
fn a_lifetime_ends_its_own_write_and_no_later_one() {
    on(NATS, async |mut rig| {
        let ledger = rig.ledger().await;
        let (kept, marker) = (task("prove", 1), Key::new(Kind::Done, id(2)));
        ledger.records.put(&kept, &1, Some(Duration::from_millis(1))).await.unwrap();
        ledger.records.put(&kept, &2, None).await.unwrap();
        ledger.records.put(&marker, &3, Some(Duration::from_secs(2))).await.unwrap();
        while ledger.records.get::<u64>(&marker).await.unwrap().is_some() {
            pause().await;
        }
        assert_eq!(ledger.records.get::<u64>(&kept).await.unwrap().unwrap().record, 2);
        assert!(ledger.records.create(&task("prove", 2), &4).await.unwrap().is_some());
    });
}

#[test]
fn a_newer_format_is_refused_and_a_damaged_record_is_quarantined() {
    on(UNREPLICATED, async |mut rig| {
        let (store, ledger, key) = (rig.store().await, rig.ledger().await, task("prove", 1));
        answered(async || store.put(&key, "{\"v\":1,\"r\":".into(), None).await).await.unwrap();
        assert!(ledger.records.get::<u64>(&key).await.unwrap().is_none());
        assert_eq!(ledger.records.quarantine().count(), 1);

        let (format, newer) =
            (Key::sole(Kind::Format), format!("{{\"v\":{},\"x\":0}}", FORMAT + 1));
        answered(async || store.put(&format, newer.clone().into(), None).await).await.unwrap();
        let error = open(store).await.err().unwrap();
        assert!(matches!(error, Error::NewerFormat { found, .. } if found == FORMAT + 1));
        assert!(error.to_string().ends_with("upgrade it"));
    });
}

#[test]
fn a_damaged_routing_table_is_replaced_by_the_next_process_that_starts() {
    on(&[Backend::Embedded], async |mut rig| {
        rig.store().await.put(&Key::sole(Kind::Route), "damaged".into(), None).await.unwrap();
        assert!(rig.ledger().await.routing.topology().unwrap().table.route("prove").is_some());
    });
}

#[test]
fn many_processes_may_be_the_first_to_come() {
    on(NATS, async |rig| {
        let first = (0..6).map(async |number| {
            let ledger = open(connect(rig.urls(), &pipeline()).await).await.unwrap();
            ledger.records.create(&task("prove", 1), &number).await.unwrap()
        });
        assert_eq!(join_all(first).await.into_iter().flatten().count(), 1);
        assert_eq!(stream_info(&rig.urls(), "rec")["config"]["num_replicas"], rig.servers.len());
    });
}
