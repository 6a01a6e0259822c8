//! Restarts, elections and stores that are full.

use std::collections::BTreeMap;

use futures_util::TryStreamExt;
use futures_util::future::{join, join_all};
use proofmill_store::{Error, Key, Kind, Store, encode};
use serde_json::json;

use crate::log::{append, backlog, entry};
use crate::nats::{Ballast, OLDEST, Server, api, limited_account};
use crate::records::push;
use crate::rig::{
    ALL, Backend, CLUSTERS, Mirror, NATS, RECORDS, Rig, SINGLES, all_tasks, answered, id, on,
    on_configured, pause, stream_info, task,
};

#[test]
fn everything_outlasts_a_restart() {
    on(ALL, async |mut rig| {
        let (store, result) = (rig.store().await, entry(Some("a"), 1));
        let put = async |store: &dyn Store, key: Key| {
            answered(async || store.put(&key, encode(&7), None).await).await.unwrap()
        };
        let kept = put(&*store, task("prove", 1)).await;
        put(&*store, Key::new(Kind::Done, id(2))).await;
        let removed = put(&*store, task("prove", 3)).await;
        let last = answered(async || store.remove(&task("prove", 3), removed).await).await.unwrap();
        answered(async || store.put_chunk(id(4), 0, "chunk".into()).await).await.unwrap();
        append(&*store, &result).await;
        drop(store);
        rig.restart();

        let (store, ledger) = (rig.store().await, rig.ledger().await);
        let mirror = Mirror::of(store.watch(all_tasks())).await;
        assert_eq!(mirror.records, BTreeMap::from([(task("prove", 1), 7)]));
        assert!(ledger.records.update(&task("prove", 1), &8, kept).await.unwrap() > last);
        assert_eq!(ledger.records.create(&task("prove", 2), &9).await.unwrap(), None);
        let chunk = answered(async || store.get_chunk(id(4), 0).await).await.unwrap();
        assert_eq!((chunk.unwrap(), store.log_floor()), ("chunk".into(), 1));
        append(&*store, &result).await;
        assert_eq!(backlog(&mut store.read_log(None, 0)).await, [result]);
    });
}

#[test]
fn a_removed_record_stays_removed_when_the_server_dies_after_its_tombstone_expired() {
    on(SINGLES, async |mut rig| {
        let (ledger, keys) = (rig.ledger().await, [task("prove", 1), Key::new(Kind::Drain, id(2))]);
        let stored = |rig: &Rig| stream_info(&rig.urls(), "rec")["state"]["messages"].take();
        let before = stored(&rig);
        for key in &keys {
            let created = ledger.records.create(key, &1).await.unwrap().unwrap();
            ledger.records.update(key, &2, created).await.unwrap().unwrap();
            ledger.records.delete(key).await.unwrap();
        }
        while stored(&rig) != before {
            pause().await;
        }

        rig.restart();
        let ledger = rig.ledger().await;
        for key in &keys {
            assert!(ledger.records.get::<u64>(key).await.unwrap().is_none(), "{key} came back");
        }
    });
}

#[test]
fn after_a_restart_a_watch_starts_anew_and_the_log_goes_on() {
    on(NATS, async |mut rig| {
        let (store, ledger) = (rig.store().await, rig.ledger().await);
        ledger.records.put(&task("prove", 1), &1, None).await.unwrap();
        append(&*store, &entry(Some("a"), 1)).await;
        let mut mirror = Mirror::of(store.watch(all_tasks())).await;
        let mut log = store.read_log(None, 0);
        assert_eq!(backlog(&mut log).await.len(), 1);

        rig.restart();
        ledger.records.delete(&task("prove", 1)).await.unwrap();
        ledger.records.put(&task("prove", 2), &2, None).await.unwrap();
        append(&*store, &entry(Some("a"), 2)).await;
        mirror.until(|mirror| mirror.resets > 1 && mirror.caught_up).await;
        assert_eq!(mirror.records, BTreeMap::from([(task("prove", 2), 2)]));
        assert_eq!(log.try_next().await.unwrap().unwrap(), Some(entry(Some("a"), 2)));
    });
}

#[test]
fn no_swap_is_lost_with_the_leader_and_its_return_shows_no_watch_the_past() {
    on(CLUSTERS, async |mut rig| {
        let (ledger, list) = (rig.ledger().await, Key::of(Kind::Input, "gather", id(0)));
        ledger.records.create(&list, &[0; 0]).await.unwrap();
        let leader = Server::leader(&rig.servers, RECORDS);
        let writers = join_all((0..4).map(async |writer| {
            for item in writer * 25..(writer + 1) * 25 {
                push(&ledger, &list, item).await;
                ledger.records.put(&task("prove", item + 1), &item, None).await.unwrap();
            }
        }));
        let killer = async {
            let mut mirror = Mirror::of(ledger.records.watch(all_tasks())).await;
            mirror.until(|mirror| mirror.records.len() >= 10).await;
            rig.servers[leader].process.kill();
            mirror.until(|mirror| mirror.records.len() == 100).await;
        };
        join(writers, killer).await;
        let mut items = ledger.records.get::<Vec<u64>>(&list).await.unwrap().unwrap().record;
        items.sort();
        assert_eq!(items, Vec::from_iter(0..100));

        rig.servers[leader].restart();
        for _ in 0..20 {
            let mirror = Mirror::of(ledger.records.watch(all_tasks())).await;
            assert_eq!(mirror.records.len(), 100);
        }
    });
}

/// `fill` leaves no room, and gives what makes room again.
async fn refuses_and_recovers<F: FnOnce()>(mut rig: Rig, fill: impl FnOnce(String) -> F) {
    let (store, ledger) = (rig.store().await, rig.ledger().await);
    let results = [entry(Some("a"), 1), entry(Some("a"), 2)];
    ledger.records.put(&task("prove", 1), &1, None).await.unwrap();
    append(&*store, &results[0]).await;
    let make_room = fill(rig.urls());

    let refusals = [
        answered(async || store.create(&task("prove", 2), encode(&2)).await).await.map(drop),
        answered(async || store.put_chunk(id(3), 0, "chunk".into()).await).await,
        answered(async || store.append(&results[1]).await).await,
    ];
    assert!(refusals.iter().all(|end| matches!(end, Err(Error::Full(_)))), "{refusals:?}");
    let mirror = Mirror::of(rig.ledger().await.records.watch(all_tasks())).await;
    assert_eq!(mirror.records, BTreeMap::from([(task("prove", 1), 1)]));

    make_room();
    assert!(ledger.records.create(&task("prove", 2), &2).await.unwrap().is_some());
    // The refused try must not make this one a duplicate.
    while store.append(&results[1]).await.is_err() {
        pause().await;
    }
    assert_eq!(backlog(&mut store.read_log(None, 0)).await, results);
}

#[test]
fn a_full_server_or_account_refuses_writes_drops_nothing_and_recovers() {
    for config in ["jetstream { max_file_store: 1MB }", &limited_account("1MB")] {
        on_configured(SINGLES, config, async |rig| {
            let fill = |urls: String| {
                let ballast = Ballast::fill(&urls, 1);
                || ballast.remove()
            };
            refuses_and_recovers(rig, fill).await;
        });
    }
}

#[test]
fn a_stream_at_its_limit_refuses_writes_drops_nothing_and_recovers() {
    /// Sets each stream's limit to what it holds and so much more.
    fn leave_room(urls: &str, room: u64) {
        for part in ["rec", "blob", "out"] {
            let mut info = stream_info(urls, part);
            info["config"]["max_bytes"] = (info["state"]["bytes"].as_u64().unwrap() + room).into();
            api(urls, &format!("STREAM.UPDATE.proofmill_suite_{part}"), info["config"].take());
        }
    }
    on(NATS, async |rig| {
        let old_cluster = matches!(rig.backend, Backend::Cluster(OLDEST));
        let fill = |urls: String| {
            leave_room(&urls, 1);
            move || {
                leave_room(&urls, 1 << 20);
                // There a result that this limit refused counts as in flight until the duplicate
                // window has passed, in ten minutes, or the stream has a new leader.
                if old_cluster {
                    api(&urls, "STREAM.LEADER.STEPDOWN.proofmill_suite_out", json!({}));
                }
            }
        };
        refuses_and_recovers(rig, fill).await;
    });
}
