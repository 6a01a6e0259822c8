//! The move to format 2. `tests/upgrade` tries it with the released program itself.

use proofmill_store::{Key, Kind};
use serde_json::json;

use crate::site::{PROVE, Site};
use crate::support::{blocks, until};

/// Stores a record as the first release does, with no word of what its writer reads.
fn store_as_released(site: &Site, key: Key, record: serde_json::Value) {
    site.client.publish(&format!("rec.{key}"), json!({ "v": 1, "r": record }).to_string()).unwrap();
}

fn version_of(site: &Site, kind: &str) -> serde_json::Value {
    site.client.last(&format!("rec.{kind}.>")).0["v"].take()
}

#[test]
fn a_fleet_writes_format_1_until_all_read_2_and_then_moves_up() {
    let site = Site::new(&format!("[delivery]\nheartbeat = '250ms'\nlease = '1s'\n{PROVE}"));
    site.submit([1]);
    let holder = json!({ "host": "old", "incarnation": "0".repeat(32) });
    let member = json!({
        "holder": holder, "role": "agent", "version": "0.1.0", "lease": { "secs": 3600, "nanos": 0 },
        "offer": { "lanes": {}, "advert": null }, "process": null,
    });
    let beat = json!({ "alive": { "incarnation": holder["incarnation"], "serial": 1 } });
    store_as_released(&site, Key::named(Kind::Member, "agent/old"), member);
    store_as_released(&site, Key::named(Kind::Beat, "agent/old"), beat);
    store_as_released(&site, Key::named(Kind::Source, "blocks"), json!({}));
    let (mut leader, _agent) = (site.daemon("collector"), site.daemon("agent --name new"));

    let beats = site.client.state("rec").last_sequence;
    until("five leases", || site.client.state("rec").last_sequence > beats + 45);
    let held_back_by = json!([
        { "name": "old", "role": "agent", "version": "0.1.0" },
        { "name": "blocks", "role": "source", "version": null },
    ]);
    assert_eq!(
        site.status()["format"],
        json!({ "version": 1, "newest": 2, "held_back_by": held_back_by })
    );
    let waits = "Format 2 waits for an upgrade of agent `old`, source `blocks`.";
    assert!(site.run("status").success().stdout.contains(waits));
    assert_eq!(version_of(&site, "task"), 1);
    site.run("backup saved")
        .failure(2, "writes format 1 until you upgrade agent `old`, source `blocks`");

    site.client.publish(&format!("rec.{}", Key::named(Kind::Member, "agent/old")), "").unwrap();
    site.run("forget --source blocks").success();
    leader.wait_for_log("the fleet now writes format 2");
    assert_eq!(site.status()["format"], json!({ "version": 2, "newest": 2, "held_back_by": [] }));
    site.submit([2]);
    assert_eq!(version_of(&site, "task"), 2);
    site.open("all");
    assert_eq!(blocks(&site.results(2)).iter().sum::<u64>(), 3);
}
