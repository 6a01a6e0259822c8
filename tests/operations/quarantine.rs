//! A bad item is quarantined, counted and shown, and all else goes on.

use serde_json::Value;

use crate::site::{ORDERED, PROVE, Site, text};
use crate::support::{blocks, eventually, until};

const ID: &str = "0123456789abcdef0123456789abcde";

fn quarantined(site: &Site, count: usize) -> Vec<Value> {
    eventually(&format!("{count} quarantined items"), || {
        site.status()["quarantined"].as_array().filter(|items| items.len() == count).cloned()
    })
}

#[test]
fn stray_messages_among_the_results_hide_none() {
    let site = Site::new(PROVE);
    site.open("all");
    site.submit([1]);
    // Before there is a leader to see it.
    site.client.publish("out.proofs", r#"{"block":9}"#).unwrap();
    let _agent = site.daemon("agent");
    site.results(1);
    site.client.publish("cancelled", "").unwrap();
    site.submit([2]);
    assert_eq!(blocks(&site.results(2)), [1, 2]);

    let stray = &quarantined(&site, 2)[0];
    let shown = site.run(&format!("dead show --input {}", text(&stray["id"]))).success();
    assert!(text(&stray["reason"]).contains("was not written by proofmill"));
    assert!([r#"{"block":9}"#, ""].contains(&shown.stdout.as_str()));
    assert!(site.run("status").success().stdout.contains("2 quarantined items"));
}

#[test]
fn records_that_do_not_decode_stop_no_process() {
    let site = Site::new(&format!("{PROVE}{ORDERED}"));
    site.open("all");
    let mut daemons = [site.daemon("agent --name a"), site.daemon("collector")];
    let places = [
        "task.prove",
        "input.chain",
        "barrier.chain",
        "member._",
        "cancel._",
        "route._",
        "extent._",
    ];
    for (number, place) in places.iter().enumerate() {
        let body = ["not JSON", r#"{"v":1,"r":7}"#][number % 2];
        site.client.publish(&format!("rec.{place}._.{ID}{number}"), body).unwrap();
    }
    site.client.publish("rec.task.prove._.no-id", "{}").unwrap();
    site.submit([1, 2]);
    assert_eq!(blocks(&site.results(2)), [1, 2]);

    let items = quarantined(&site, places.len() + 1);
    let task = items.iter().find(|item| text(&item["reason"]).contains("task.prove")).unwrap();
    let shown = site.run(&format!("dead show --input {}", text(&task["id"]))).success();
    assert_eq!(shown.stdout, "not JSON");
    until("its removal", || !site.client.holds_record(&format!("rec.task.prove._.{ID}0")));

    // What could not be removed is not brought up again, once it has been dropped.
    site.run("dead drop --all").success();
    let _later = site.daemon("agent --name b");
    site.submit([3]);
    assert_eq!(blocks(&site.results(3)), [1, 2, 3]);
    quarantined(&site, 0);
    assert!(daemons.iter_mut().all(|daemon| daemon.is_running()));
}

#[test]
fn a_running_task_whose_record_is_damaged_holds_up_no_other() {
    let site = Site::new(PROVE);
    let mut agent = site.daemon("agent --slots 1");
    site.submit([1]);
    site.started(1);
    site.client.publish(&site.client.subjects("rec.task.>")[0], r#"{"v":1,"r":{"mess"#).unwrap();
    quarantined(&site, 1);
    site.open("all");
    site.submit([2]);
    assert_eq!(blocks(&site.results(1)), [2]);
    assert!(agent.is_running());
}

#[test]
fn a_stray_message_on_the_bus_is_logged_and_stops_nothing() {
    let site = Site::new(PROVE);
    site.open("all");
    let mut agent = site.daemon("agent --name a");
    agent.wait_for_log("this process is the scheduler");
    let (member, _) = site.client.last("rec.member.>");
    let address = text(&member["r"]["holder"]["incarnation"]);
    site.client.tell(&format!("bus.{address}.m"), r#"{"orders":7}"#);
    agent.wait_for_log("a message on the bus is damaged");
    site.submit([1]);
    site.results(1);
}
