//! The messages to and from a fleet's one server, as that server counts them.

use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::fleet::Fleet;
use crate::usage::{get, logged_address};

/// Heartbeats and reports come once a second, so whole seconds count each host's alike.
const WINDOW: Duration = Duration::from_secs(3);

/// Once the fleet has settled.
pub(crate) fn messages_per_second_at_rest(fleet: &Fleet) -> f64 {
    sleep(WINDOW);
    let (messages, seconds) = messages_during(fleet, || sleep(WINDOW));
    messages / seconds
}

/// Gives the seconds that were counted, too.
pub(crate) fn messages_during(fleet: &Fleet, work: impl FnOnce()) -> (f64, f64) {
    let address = logged_address(&fleet.servers[0].process, "Starting http monitor on ");
    let count = || {
        let figures: serde_json::Value = serde_json::from_str(&get(address, "/varz")).unwrap();
        ["in_msgs", "out_msgs"].iter().map(|way| figures[way].as_f64().unwrap()).sum::<f64>()
    };
    let (before, began) = (count(), Instant::now());
    work();
    (count() - before, began.elapsed().as_secs_f64())
}
