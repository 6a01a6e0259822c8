//! Faults, Xids, and the way back.

use std::time::Duration;

use proofmill_hwprofiles::{Event, Health, HealthPolicy};

use crate::nvml::{self, A100_MIG, Card, Device, GB10, H100, RTX_4090, T4};
use crate::watch::{NEVER, Watch, on_demand, quick};
use crate::{assert_says, on_host};

#[test]
fn each_fault_quarantines_only_its_gpu_until_it_is_healed() {
    type Switch = fn(&Device);
    let faults: [(Switch, &str); 9] = [
        (Device::lose, "fell off the bus"),
        (|gpu| gpu.ecc_errors(2), "uncorrected ECC errors since the last reset: 2"),
        (Device::remap_pending, "row remapping is pending"),
        (Device::remap_failed, "row remapping has failed"),
        (|gpu| gpu.set("retire_pending", 1), "awaits retirement"),
        (|gpu| gpu.recovery_action(2), "asks for a reboot"),
        (|gpu| gpu.recovery_action(99), "recovery action 99"),
        (|gpu| gpu.set("state", "!16"), "requires a reset"),
        (|gpu| gpu.xid(79), "Xid 79"),
    ];
    let Some(host) = on_host(&[H100, H100]) else { return };
    let mut watch = Watch::start(quick());
    for (cause, reason) in faults {
        cause(&host.gpus[1]);
        watch.expect_quarantined(&host.gpus[1], reason);
        assert_eq!(watch.check(&host.gpus[0]), Health::Well);
        host.gpus[1].heal();
        watch.expect_recovered(&host.gpus[1]);
    }
}

#[test]
fn a_fault_that_lasts_is_announced_once_and_the_gpu_stays_quarantined() {
    let Some(host) = on_host(&[H100]) else { return };
    let mut watch = Watch::start(HealthPolicy { recovery_time: Duration::ZERO, ..quick() });
    host.gpus[0].remap_failed();
    for _ in 0..5 {
        assert!(matches!(watch.check(&host.gpus[0]), Health::SetAside(_)));
    }
    assert_eq!(watch.queued().len(), 1);
}

#[test]
fn health_is_known_by_the_time_the_monitor_has_started() {
    let Some(host) = on_host(&[H100, H100]) else { return };
    host.gpus[0].ecc_errors(1);
    let events = Watch::start(on_demand()).queued();
    assert!(
        matches!(&events[..], [Event::SetAside { uuid, .. }] if *uuid == host.gpus[0].uuid),
        "{events:?}"
    );
}

#[test]
fn a_stalled_gpu_holds_up_neither_its_neighbour_nor_the_runtime() {
    let Some(host) = on_host(&[H100, H100]) else { return };
    let mut watch = Watch::start(HealthPolicy { call_deadline: NEVER, ..quick() });
    host.gpus[0].stall();
    host.gpus[1].lose();
    watch.runtime.block_on(async {
        tokio::select! {
            biased;
            health = watch.monitor.check(&host.gpus[0].uuid) => panic!("{health:?} in a stall"),
            health = watch.monitor.check(&host.gpus[1].uuid) => assert_ne!(health, Health::Well),
        }
    });
    watch.expect_quarantined(&host.gpus[1], "lost");
}

#[test]
fn a_stalled_gpu_is_quarantined_at_the_cost_of_no_more_threads() {
    let threads = || std::fs::read_dir("/proc/self/task").unwrap().count();
    let Some(host) = on_host(&[H100]) else { return };
    let mut watch = Watch::start(quick());
    let before = threads();
    host.gpus[0].stall();
    for _ in 0..3 {
        assert!(matches!(watch.check(&host.gpus[0]), Health::SetAside(_)));
    }
    assert!(threads() <= before);
    watch.expect_quarantined(&host.gpus[0], "stalled");
    host.gpus[0].heal();
    watch.expect_recovered(&host.gpus[0]);
}

#[test]
fn a_check_learns_of_an_xid_before_the_next_probe_would() {
    let Some(host) = on_host(&[RTX_4090]) else { return };
    let mut watch = Watch::start(on_demand());
    host.gpus[0].xid(79);
    host.gpus[0].lose();
    let Health::SetAside(reason) = watch.check(&host.gpus[0]) else { panic!("not quarantined") };
    assert_says(&reason, "Xid 79");
    assert_eq!(watch.queued(), [Event::SetAside { uuid: host.gpus[0].uuid.clone(), reason }]);
}

#[test]
fn an_applications_own_xid_keeps_the_gpu() {
    let Some(host) = on_host(&[T4]) else { return };
    let gpu = &host.gpus[0];
    let mut watch = Watch::start(on_demand());
    [13, 13, 43].into_iter().for_each(|xid| gpu.xid(xid));
    assert_eq!(watch.check(gpu), Health::Well);
    let expected = [13, 43].map(|xid| Event::ApplicationXid { uuid: gpu.uuid.clone(), xid });
    assert_eq!(watch.queued(), expected);
}

#[test]
fn an_unlisted_xid_pauses_a_gpu_whose_probes_stay_clean() {
    let Some(host) = on_host(&[H100]) else { return };
    let mut watch = Watch::start(quick());
    for xid in [63, 68, 92, 94, 109, 999] {
        host.gpus[0].xid(xid);
        let Event::Paused { reason, .. } = watch.next() else { panic!("{xid} did not pause") };
        assert_says(reason, &format!("Xid {xid}"));
        watch.expect_recovered(&host.gpus[0]);
    }
}

#[test]
fn a_paused_gpu_is_quarantined_when_a_probe_finds_the_damage() {
    let Some(host) = on_host(&[H100]) else { return };
    let watch = Watch::start(on_demand());
    host.gpus[0].xid(94);
    assert!(matches!(watch.check(&host.gpus[0]), Health::Paused(_)));
    host.gpus[0].ecc_errors(1);
    assert!(matches!(watch.check(&host.gpus[0]), Health::SetAside(_)));
}

#[test]
fn the_xid_lists_can_be_changed() {
    let Some(host) = on_host(&[H100]) else { return };
    let (fatal_xids, application_xids) = ([13].into(), [13, 79].into());
    let watch = Watch::start(HealthPolicy { fatal_xids, application_xids, ..on_demand() });
    host.gpus[0].xid(79);
    assert_eq!(watch.check(&host.gpus[0]), Health::Well);
    host.gpus[0].xid(13);
    assert!(matches!(watch.check(&host.gpus[0]), Health::SetAside(_)));
}

#[test]
fn a_cards_fault_reaches_all_its_slices_and_a_programs_only_its_own() {
    let Some(host) = on_host(&[A100_MIG, A100_MIG]) else { return };
    let mut watch = Watch::start(on_demand());
    let culprit = &host.gpus[0].slices[2];
    culprit.xid(31);
    assert_eq!(watch.check(culprit), Health::Well);
    assert_eq!(watch.queued(), [Event::ApplicationXid { uuid: culprit.uuid.clone(), xid: 31 }]);

    culprit.xid(95);
    host.gpus[1].lose();
    for slice in host.gpus.iter().flat_map(|card| &card.slices) {
        assert!(matches!(watch.check(slice), Health::SetAside(_)));
    }
    assert_eq!(watch.queued().len(), 8);
}

#[test]
fn slices_come_and_go_with_the_mig_layout() {
    const ONE_SLICE: Card = Card { slices: Some(&[nvml::slice("3g.40gb", 40_448, 2)]), ..H100 };
    let Some(mut host) = on_host(&[ONE_SLICE]) else { return };
    let mut watch = Watch::start(HealthPolicy { recovery_time: Duration::ZERO, ..on_demand() });
    let card = &mut host.gpus[0];
    card.slices[0].unset("uuid");
    assert_ne!(watch.check(&card.slices[0]), Health::Well);
    watch.expect_quarantined(&card.slices[0], "MIG layout has changed");
    card.add_slice(&H100, &nvml::slice("1g.10gb", 9_984, 9));
    assert_ne!(watch.check(&card.slices[0]), Health::Well);
    assert!(matches!(watch.next(), Event::Found { gpu } if gpu.uuid == card.slices[1].uuid));
}

#[test]
fn a_card_that_was_lost_at_discovery_joins_once_it_is_healthy() {
    let Some(host) = on_host(&[T4, RTX_4090]) else { return };
    host.gpus[1].lose();
    let mut watch = Watch::start(quick());
    host.gpus[1].heal();
    let Event::Found { gpu } = watch.next() else { panic!("not found") };
    assert_eq!((&gpu.uuid, gpu.index), (&host.gpus[1].uuid, 1));
    assert_eq!(gpu.memory, Some(24_564 << 20));
    host.gpus[1].xid(48);
    watch.expect_quarantined(&host.gpus[1], "Xid 48");
}

#[test]
fn gpus_that_are_left_out_are_never_reported() {
    let Some(host) = on_host(&[T4, T4, T4]) else { return };
    let [broken, spared, kept] = &host.gpus[..] else { unreachable!() };
    broken.lose();
    let mut watch = Watch::without(&[broken, spared], quick());
    broken.heal();
    spared.lose();
    // Two round trips take longer than the healed card would need to be found.
    for _ in 0..2 {
        kept.xid(79);
        watch.expect_quarantined(kept, "Xid 79");
        watch.expect_recovered(kept);
    }
}

#[test]
fn a_card_is_not_mistaken_for_another_that_took_its_number() {
    let Some(host) = on_host(&[T4]) else { return };
    let mut watch = Watch::start(quick());
    host.gpus[0].set("uuid", "GPU-other");
    watch.expect_quarantined(&host.gpus[0], "lists GPU-other in its place");
}

#[test]
fn a_card_that_reports_next_to_nothing_is_still_watched() {
    let Some(host) = on_host(&[GB10]) else { return };
    host.gpus[0].unset("xids");
    host.gpus[0].unset("recovery");
    let watch = Watch::start(on_demand());
    assert_eq!(watch.check(&host.gpus[0]), Health::Well);
    host.gpus[0].lose();
    assert!(matches!(watch.check(&host.gpus[0]), Health::SetAside(_)));
}

#[test]
fn dropping_the_monitor_ends_its_threads() {
    let Some(_host) = on_host(&[T4, T4]) else { return };
    let Watch { monitor, mut events, runtime } = Watch::start(on_demand());
    drop(monitor);
    assert_eq!(runtime.block_on(events.recv()), None);
}
