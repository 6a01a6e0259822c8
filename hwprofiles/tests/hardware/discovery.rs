//! Listing hosts, healthy and broken.

use std::fs;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use proofmill_hwprofiles::{
    DiscoverError, DriverError, Exclusion, HealthPolicy, Inventory, discover, shipped,
};

use crate::nvml::{self, A10G, A100_MIG, Card, GB10, H100, H100_MIG, RTX_4090, T4};
use crate::watch::quick;
use crate::{assert_says, in_own_process, on_host};

fn without(exclusions: &[&str]) -> Result<Inventory, DiscoverError> {
    let parsed: Vec<_> = exclusions.iter().map(|text| text.parse().expect("valid")).collect();
    discover(&parsed, &quick())
}

fn list() -> Inventory {
    without(&[]).expect("discover")
}

fn uuids(inventory: &Inventory) -> Vec<&str> {
    inventory.gpus.iter().map(|gpu| gpu.uuid.as_str()).collect()
}

#[test]
fn a_row_has_the_documented_fields_first() {
    let Some(host) = on_host(&[A10G]) else { return };
    let json = serde_json::to_string(&list().rows(&shipped(), &[])).unwrap();
    let expected = format!(
        r#"[{{"uuid":"{}","name":"NVIDIA A10G","minor":0,"memory_mib":23028,"compute":"8.6","classes":["gpu","gpu-12gb","gpu-16gb","gpu-24gb","gpu-8gb","risc0","sp1"],"healthy":true,"#,
        host.gpus[0].uuid
    );
    assert!(json.starts_with(&expected), "{json}");
}

#[test]
fn index_minor_and_pci_order_are_three_numberings() {
    let Some(host) = on_host(&[T4, RTX_4090]) else { return };
    host.gpus[0].set("pci", "0000FEED:CA:00.0");
    host.gpus[0].set("minor", 5);
    let inventory = list();
    assert_eq!(uuids(&inventory), [&host.gpus[1].uuid, &host.gpus[0].uuid]);
    let t4 = &inventory.gpus[1];
    assert_eq!((t4.index, t4.minor), (1, Some(5)));
    assert_eq!(t4.nodes, [PathBuf::from("/dev/nvidia5")]);
}

#[test]
fn what_the_driver_does_not_report_is_null() {
    let Some(host) = on_host(&[GB10]) else { return };
    host.gpus[0].unset("minor");
    host.gpus[0].set("name", "!4");
    host.gpus[0].set("compute", "!77");
    let row = serde_json::to_value(&list().rows(&shipped(), &[])[0]).unwrap();
    for field in ["name", "minor", "memory_mib", "compute", "numa_node"] {
        assert_eq!(row.get(field), Some(&serde_json::Value::Null), "{field}");
    }
    assert_eq!((&row["classes"], &row["healthy"]), (&["gpu"].into(), &true.into()));
}

#[test]
fn a_driver_that_lacks_the_newer_functions_still_lists_its_cards() {
    let Some(host) = on_host(&[T4]) else { return };
    host.use_old_driver();
    let inventory = list();
    assert_eq!(inventory.gpus[0].memory, Some(15_360 << 20));
    assert_eq!((inventory.driver.as_deref(), inventory.faults.len()), (Some("418.43"), 0));
}

#[test]
fn a_card_in_mig_mode_is_offered_as_its_slices() {
    let Some(host) = on_host(&[T4, H100_MIG]) else { return };
    let slices = &host.gpus[1].slices;
    slices[1].unset("uuid");
    let inventory = list();
    assert_eq!(uuids(&inventory)[1..], [0, 2, 3].map(|place| &slices[place].uuid));
    let slice = &inventory.gpus[1];
    assert_eq!(slice.name.as_deref(), Some("NVIDIA H100 80GB HBM3 MIG 3g.40gb"));
    assert_eq!(slice.mig_parent.as_ref(), Some(&host.gpus[1].uuid));
    assert_eq!((slice.memory, slice.minor), (Some(40_448 << 20), Some(1)));
    assert_eq!(slice.compute.unwrap().to_string(), "9.0");
    let nodes = ["nvidia1", "nvidia-caps/nvidia-cap156", "nvidia-caps/nvidia-cap157"];
    assert_eq!(slice.nodes, nodes.map(|node| PathBuf::from("/dev").join(node)));
}

#[test]
fn slices_of_one_gpu_instance_split_its_memory() {
    let Some(_host) = on_host(&[nvml::H100_SHARED_INSTANCE]) else { return };
    let memory: Vec<_> = list().gpus.iter().map(|gpu| gpu.memory).collect();
    assert_eq!(memory, [Some(10_048 << 20); 2]);
}

#[test]
fn broken_cards_are_listed_with_their_cause_and_hide_no_other() {
    let Some(host) = on_host(&[H100, H100, H100, Card { slices: Some(&[]), ..H100 }, H100, H100])
    else {
        return;
    };
    host.gpus[0].lose();
    host.gpus[1].set("total", "!999");
    host.gpus[2].set("total", "stall");
    host.gpus[4].remap_failed();
    let inventory = list();
    assert_eq!(uuids(&inventory), [&host.gpus[4].uuid, &host.gpus[5].uuid]);

    let rows = inventory.rows(&shipped(), &[]);
    let causes = ["lost", "internal driver error", "stalled", "no slices", "remapping"];
    for (row, cause) in rows.iter().zip(causes) {
        assert!(!row.healthy);
        assert_says(row.fault.as_ref().unwrap(), cause);
    }
    assert!(rows[5].healthy);
    assert_eq!(rows[0].uuid, None);
    assert_eq!((rows[2].uuid.as_ref(), rows[2].minor), (Some(&host.gpus[2].uuid), Some(2)));
}

#[test]
fn stalled_cards_wait_out_one_deadline_together() {
    let Some(host) = on_host(&[H100; 16]) else { return };
    host.gpus.iter().for_each(nvml::Device::stall);
    let began = Instant::now();
    assert_eq!(list().unusable.len(), 16);
    assert!(began.elapsed() < 8 * quick().call_deadline);
}

#[test]
fn a_host_with_no_driver_is_a_cpu_host() {
    if PathBuf::from("/dev/nvidiactl").exists() {
        return eprintln!("not run: this machine has an NVIDIA driver");
    }
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let (_, allowed) = status.split_once("Cpus_allowed_list:").unwrap();
    let one_core = allowed.trim().split(['-', ',', '\n']).next().unwrap();
    let Some(_) = in_own_process(&["taskset", "--cpu-list", one_core]) else { return };
    let inventory = list();
    assert_eq!((inventory.driver, inventory.gpus, inventory.cores), (None, vec![], 1));
    assert!((1 << 20..1 << 50).contains(&inventory.memory));
}

#[test]
fn a_broken_driver_is_not_an_empty_host() {
    let Some(host) = on_host(&[T4]) else { return };
    host.mismatch_versions();
    assert_says(without(&[]).unwrap_err(), "driver is broken: driver/library version mismatch");
    host.unload_module();
    assert_says(without(&[]).unwrap_err(), "driver is broken: NVIDIA driver is not loaded");
    host.set("init", "ok");
    host.set("count", "!999");
    assert_says(without(&[]).unwrap_err(), "driver is broken: an internal driver error");
}

#[test]
fn a_damaged_library_is_not_a_missing_one() {
    let Some(folder) = in_own_process(&[]) else { return };
    fs::write(folder.join(nvml::LIBRARY), "").unwrap();
    let error = without(&[]).unwrap_err();
    assert_says(&error, "driver is broken");
    assert_says(&error, nvml::LIBRARY);
}

#[test]
fn a_driver_that_never_starts_does_not_hang_discovery() {
    let Some(host) = on_host(&[T4]) else { return };
    host.stall_start();
    let policy = HealthPolicy { start_deadline: Duration::from_millis(200), ..quick() };
    let error = discover(&[], &policy).unwrap_err();
    assert!(matches!(error, DiscoverError::Driver(DriverError::Stalled(_))), "{error}");
}

#[test]
fn gpus_are_left_out_by_uuid_or_minor_and_their_nodes_still_listed() {
    let Some(host) = on_host(&[T4, T4, A100_MIG, A100_MIG]) else { return };
    let slices = &host.gpus[3].slices;
    let by_uuid = [host.gpus[2].uuid.to_lowercase(), slices[0].uuid.clone()];
    let inventory = without(&["0", &by_uuid[0], &by_uuid[1]]).unwrap();
    let kept = [&host.gpus[1], &slices[1], &slices[2], &slices[3]];
    assert_eq!(uuids(&inventory), kept.map(|gpu| &gpu.uuid));
    assert_eq!(inventory.left_out.len(), 6);
    let mut denied = inventory.left_out.iter().flat_map(|gpu| &gpu.nodes);
    assert!(denied.all(|node| inventory.nodes.contains(node)));
    let first = &inventory.rows(&shipped(), &[])[0];
    assert!(first.left_out && first.classes.is_empty());
}

#[test]
fn an_exclusion_must_name_a_gpu_unless_one_cannot_name_itself() {
    let Some(host) = on_host(&[T4, T4]) else { return };
    assert_says(without(&["0", "7"]).unwrap_err(), "cannot leave out minor 7");
    assert_says(without(&["GPU-typo"]).unwrap_err(), "cannot leave out GPU-typo");
    assert_says("first".parse::<Exclusion>().unwrap_err(), "`first` names no GPU");
    host.gpus[1].lose();
    assert_eq!(uuids(&without(&[&host.gpus[1].uuid]).unwrap()), [&host.gpus[0].uuid]);
}
