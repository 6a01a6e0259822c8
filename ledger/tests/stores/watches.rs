//! Replaying records, and following them.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use proofmill_store::{Event, Filter, Key, Kind, Store, encode};
use serde_json::json;
use tokio::time::timeout;

use crate::nats::{MIDDLE, NEWEST, Server, api, limited_account};
use crate::rig::{
    ALL, Backend, Mirror, RECORDS, SINGLES, UNREPLICATED, all_tasks, answered, on, on_configured,
    stream_info, task,
};

#[test]
fn a_watch_replays_what_its_filters_pick_and_then_follows_it() {
    on(ALL, async |mut rig| {
        let ledger = rig.ledger().await;
        assert!(Mirror::of(ledger.records.watch(all_tasks())).await.records.is_empty());
        let big = |number| Key { lane: "big".into(), ..task("wrap", number) };
        let keys = [task("prove", 0), task("prove", 1), big(2), task("wrap", 3), task("other", 4)];
        for key in &keys {
            ledger.records.put(key, &1, None).await.unwrap();
        }
        ledger.records.put(&keys[0], &2, None).await.unwrap();
        ledger.records.delete(&keys[1]).await.unwrap();

        let filters = vec![Filter::reader(Kind::Task, "prove"), Filter::lane("wrap", "big")];
        let mut mirror = Mirror::of(ledger.records.watch(filters)).await;
        assert_eq!(mirror.records, BTreeMap::from([(keys[0].clone(), 2), (big(2), 1)]));

        ledger.records.delete(&keys[0]).await.unwrap();
        ledger.records.put(&keys[3], &3, None).await.unwrap();
        ledger.records.put(&big(5), &4, None).await.unwrap();
        mirror.until(|mirror| mirror.caught_up && mirror.records.contains_key(&big(5))).await;
        assert_eq!(mirror.records, BTreeMap::from([(big(2), 1), (big(5), 4)]));
    });
}

/// On a cluster the watch is served by any replica, which learns of a write after the writer does.
#[test]
fn a_replay_shows_every_write_that_came_before_it() {
    on(ALL, async |mut rig| {
        let ledger = rig.ledger().await;
        for number in 0..40 {
            ledger.records.put(&task("prove", number), &number, None).await.unwrap();
            let mirror = Mirror::of(ledger.records.watch(all_tasks())).await;
            assert_eq!(mirror.records.len() as u64, number + 1);
        }
    });
}

/// Writes records of 16 KiB. The server's window of flow control starts at 2 MiB.
async fn write_large(store: &dyn Store, numbers: Range<u64>) {
    let writes = stream::iter(numbers).for_each_concurrent(16, async |number| {
        let value = [&*encode(&number), &[b' '; 16 << 10]].concat();
        let put = async || store.put(&task("prove", number), value.clone().into(), None).await;
        answered(put).await.unwrap();
    });
    writes.await;
}

#[test]
fn a_large_replay_waits_for_a_slow_reader() {
    on(UNREPLICATED, async |mut rig| {
        let store = rig.store().await;
        write_large(&*store, 0..800).await;
        let mut mirror = Mirror::unread(store.watch(all_tasks()));
        mirror.until(|mirror| mirror.records.len() == 10).await;
        // Longer than the silence after which a watch counts as broken.
        tokio::time::sleep(Duration::from_secs(4)).await;
        mirror.until(|mirror| mirror.caught_up).await;
        assert_eq!((mirror.records.len(), mirror.resets), (800, 1));
    });
}

#[test]
fn a_replay_of_several_filters_over_many_records_misses_no_write_that_comes_meanwhile() {
    on(ALL, async |mut rig| {
        let (store, ledger) = (rig.store().await, rig.ledger().await);
        let key = |number: u64| task(["split", "prove", "other"][number as usize % 3], number);
        let put = async |number: u64, value: u64| {
            ledger.records.put(&key(number), &value, None).await.unwrap();
        };
        stream::iter(0..1500).for_each_concurrent(64, |number| put(number, 0)).await;

        let filters = ["split", "prove", "idle"].map(|stage| Filter::reader(Kind::Task, stage));
        let mut mirror = Mirror::unread(store.watch(filters.to_vec()));
        mirror.until(|mirror| mirror.records.len() == 10).await;
        put(0, 1).await;
        put(1, 1).await;
        ledger.records.delete(&key(3)).await.unwrap();
        ledger.records.delete(&key(4)).await.unwrap();
        put(1500, 0).await;
        mirror.until(|mirror| mirror.caught_up && mirror.records.contains_key(&key(1500))).await;
        let expected = (0..=1500).filter(|number| number % 3 < 2 && ![3, 4].contains(number));
        assert!(
            mirror.records == expected.map(|number| (key(number), u64::from(number < 2))).collect()
        );
    });
}

#[test]
fn the_embedded_store_reads_a_replay_as_it_is_taken_and_ends_it_after_what_came_meanwhile() {
    on(&[Backend::Embedded], async |mut rig| {
        let (store, ledger) = (rig.store().await, rig.ledger().await);
        write_large(&*store, 0..600).await;
        let mut watch = store.watch(all_tasks());
        assert!(matches!(watch.next().await, Some(Ok(Event::Reset))));
        watch.next().await.unwrap().unwrap();
        ledger.records.put(&task("prove", 500), &1000, None).await.unwrap();
        let mut values = Vec::new();
        while let Some(Ok(Event::Put(entry))) = watch.next().await {
            values.push(entry.decode::<u64>().unwrap());
        }
        assert_eq!((values.len(), values.last()), (599, Some(&1000)));
        assert!(!values.contains(&500), "it was read before it was asked for");
    });
}

#[test]
fn a_reader_that_stalls_until_a_removal_has_expired_still_learns_of_it() {
    on(SINGLES, async |mut rig| {
        let (store, ledger, doomed) = (rig.store().await, rig.ledger().await, task("prove", 0));
        ledger.records.put(&doomed, &0, None).await.unwrap();
        let mut mirror = Mirror::of(store.watch(all_tasks())).await;
        write_large(&*store, 1..400).await;
        ledger.records.delete(&doomed).await.unwrap();
        let subject = json!({ "subjects_filter": format!("proofmill.suite.rec.{doomed}") });
        let info = || api(&rig.urls(), &format!("STREAM.INFO.{RECORDS}"), subject.clone());
        while !info()["state"]["subjects"].is_null() {
            tokio::time::sleep(Duration::from_secs(1)).await;
        }

        let last = task("prove", 400);
        ledger.records.put(&last, &0, None).await.unwrap();
        mirror.until(|mirror| mirror.caught_up && mirror.records.contains_key(&last)).await;
        assert_eq!((mirror.records.get(&doomed), mirror.records.len()), (None, 400));
    });
}

#[test]
fn the_servers_usual_limit_on_consumers_does_not_bound_a_fleet() {
    let config = "jetstream { limits { default_max_consumers: 2 } }";
    on_configured(&[Backend::Single(NEWEST)], config, async |mut rig| {
        let ledger = rig.ledger().await;
        let watching = (0..4).map(|_| Mirror::of(ledger.records.watch(all_tasks())));
        assert!(join_all(watching).await.iter().all(|mirror| mirror.caught_up));
    });
}

#[test]
fn at_an_accounts_limit_on_consumers_a_watch_waits_for_another_to_end() {
    let config = limited_account("1GB, max_consumers: 1");
    on_configured(SINGLES, &config, async |mut rig| {
        let store = rig.store().await;
        let watch = || Mirror::of(store.watch(all_tasks()));
        let (first, mut second) = (watch().await, Box::pin(watch()));
        assert!(timeout(Duration::from_millis(200), &mut second).await.is_err());
        drop(first);
        assert!(second.await.caught_up);
    });
}

#[test]
fn a_stream_that_named_no_limit_on_consumers_is_given_a_high_one() {
    let config = "jetstream { limits { default_max_consumers: 2 } }";
    on_configured(&[Backend::Single(NEWEST)], config, async |mut rig| {
        rig.store().await;
        let mut config = stream_info(&rig.urls(), "rec")["config"].take();
        config["max_consumers"] = (-1).into();
        api(&rig.urls(), &format!("STREAM.UPDATE.{RECORDS}"), config);

        let store = rig.store().await;
        let watching = (0..4).map(|_| Mirror::of(store.watch(all_tasks())));
        assert!(join_all(watching).await.iter().all(|mirror| mirror.caught_up));
    });
}

/// Each filter takes a consumer, and a third of those go to the killed server.
#[test]
fn a_replay_never_starts_over_for_a_killed_follower() {
    on(&[Backend::Cluster(MIDDLE)], async |mut rig| {
        let (ledger, readers) =
            (rig.ledger().await, Vec::from_iter((0..20).map(|n| format!("r{n}"))));
        let keys = (0..1020).map(|n| task(&readers[n % readers.len()], n as u64));
        let puts =
            stream::iter(keys).map(async |key| ledger.records.put(&key, &0, None).await.unwrap());
        puts.buffer_unordered(64).count().await;
        drop(ledger);
        let leader = Server::leader(&rig.servers, RECORDS);
        let leads_the_cluster = |index: usize| {
            let log = rig.servers[index].process.stderr();
            log.lines()
                .rfind(|line| line.contains("metadata leader"))
                .is_some_and(|line| line.contains("Self is"))
        };
        let follower = (0..3).find(|&index| index != leader && !leads_the_cluster(index)).unwrap();
        let mut follower = rig.servers.remove(follower);
        let store = rig.store().await;
        follower.process.kill();

        let filters = readers.iter().map(|reader| Filter::reader(Kind::Task, reader));
        let mirror = Mirror::of(store.watch(filters.collect())).await;
        assert_eq!((mirror.records.len(), mirror.resets), (1020, 1));
    });
}
