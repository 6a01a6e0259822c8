//! Memory held by programs that are not ours.

use proofmill_hwprofiles::{Health, HealthPolicy};

use crate::nvml::{self, A100_MIG, H100, RTX_4090};
use crate::watch::{NEVER, Watch, on_demand, quick};
use crate::{assert_says, on_host};

#[test]
fn a_display_server_is_tolerated_and_a_miner_is_not() {
    let Some(host) = on_host(&[RTX_4090]) else { return };
    let gpu = &host.gpus[0];
    gpu.hold_mib(1_128);
    let mut watch = Watch::start(quick());
    assert_eq!(watch.check(gpu), Health::Well);
    gpu.hold_mib(9_000);
    watch.expect_quarantined(gpu, "other programs hold 9000 MiB");
    gpu.hold_mib(1_128);
    watch.expect_recovered(gpu);
}

#[test]
fn the_allowance_can_be_changed_or_lifted() {
    let Some(host) = on_host(&[RTX_4090]) else { return };
    let health = |stranger_memory| {
        Watch::start(HealthPolicy { stranger_memory, ..quick() }).check(&host.gpus[0])
    };
    host.gpus[0].hold_mib(300);
    assert_ne!(health(Some(200 << 20)), Health::Well);
    host.gpus[0].hold_mib(20_000);
    assert_eq!(health(None), Health::Well);
}

#[test]
fn our_own_prover_is_not_foreign_while_it_runs_or_just_after() {
    let Some(host) = on_host(&[H100]) else { return };
    let gpu = &host.gpus[0];
    let mut watch = Watch::start(HealthPolicy { release_grace: NEVER, ..on_demand() });
    watch.occupy(&[gpu]);
    gpu.hold_mib(70_000);
    assert_eq!(watch.check(gpu), Health::Well);

    watch.occupy(&[]);
    watch.runtime.block_on(async {
        let mut check = std::pin::pin!(watch.monitor.check(&gpu.uuid));
        let early = tokio::time::timeout(quick().release_grace, &mut check).await;
        assert!(early.is_err(), "answered {early:?} while the memory was still held");
        gpu.hold_mib(0);
        assert_eq!(check.await, Health::Well);
    });
    assert_eq!(watch.queued(), []);
}

#[test]
fn memory_that_outlasts_a_failed_prover_is_foreign() {
    let Some(host) = on_host(&[H100]) else { return };
    let gpu = &host.gpus[0];
    let watch = Watch::start(on_demand());
    watch.occupy(&[gpu]);
    gpu.hold_mib(70_000);
    watch.occupy(&[]);
    let Health::SetAside(reason) = watch.check(gpu) else { panic!("not quarantined") };
    assert_says(reason, "70000 MiB");
}

#[test]
fn a_prover_that_starts_too_late_does_not_excuse_foreign_processes() {
    let Some(host) = on_host(&[H100]) else { return };
    let gpu = &host.gpus[0];
    gpu.hold_mib(70_000);
    let watch = Watch::start(HealthPolicy { recovery_time: Default::default(), ..quick() });
    watch.occupy(&[gpu]);
    assert!(matches!(watch.check(gpu), Health::SetAside(_)));
}

#[test]
fn a_foreign_process_takes_only_its_own_slice() {
    let Some(host) = on_host(&[A100_MIG]) else { return };
    let slices = &host.gpus[0].slices;
    let mut watch = Watch::start(on_demand());
    watch.occupy(&[&slices[0]]);
    slices[..2].iter().for_each(|slice| slice.hold_mib(15_000));
    assert_eq!(watch.check(&slices[0]), Health::Well);
    watch.expect_quarantined(&slices[1], "15000 MiB");
    assert_eq!(watch.queued(), []);
}

#[test]
fn our_prover_on_a_slice_that_shares_memory_is_not_foreign() {
    let Some(host) = on_host(&[nvml::H100_SHARED_INSTANCE]) else { return };
    let slices = &host.gpus[0].slices;
    let watch = Watch::start(on_demand());
    watch.occupy(&[&slices[0]]);
    slices.iter().for_each(|slice| slice.hold_mib(9_000));
    assert_eq!(watch.check(&slices[1]), Health::Well);
}
