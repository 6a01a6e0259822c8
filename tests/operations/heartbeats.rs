//! What a member's heartbeats leave on the server.

use crate::site::{PROVE, Site};
use crate::support::{eventually, until};

#[test]
fn old_heartbeats_are_purged_before_they_expire() {
    let site = Site::new(&format!("[delivery]\nheartbeat = '100ms'\nlease = '1h'\n{PROVE}"));
    let _agent = site.daemon("agent --name a");
    let subject = eventually("a heartbeat", || site.client.subjects("rec.beat.>").pop());
    let sent = || {
        let (beat, lifetime) = site.client.last(&subject);
        assert_eq!(lifetime, Some(3600), "a dead member would seem alive for ever");
        beat["r"]["alive"]["serial"].as_u64().unwrap()
    };
    until("forty heartbeats", || sent() >= 40);
    until("the server to hold only a few", || site.client.state("rec").messages < 20);
}
