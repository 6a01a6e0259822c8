//! `proofmill gpus`, and the GPUs in `proofmill doctor`.

use serde_json::{Value, json};

use crate::nvml::{self, A10G, GB10, H100_MIG, T4};
use crate::probes::with_gpu_nodes;
use crate::support::{Project, Ran, has_root};

fn on(host: &nvml::Host, words: &str) -> Ran {
    let project = Project::new(
        "name = 'p'\n[class.spot]\ngpus = 1\ntags = ['spot']\n\
         [stage.s]\ninput = 'a'\noutput = 'z'\ncommand = ['true']",
    );
    project.start(project.command(words).env_remove("PROOFMILL_PIPELINE").envs(host.env())).into()
}

fn column(ran: Ran, field: &str) -> Value {
    ran.success().json().as_array().unwrap().iter().map(|row| row[field].clone()).collect()
}

#[test]
fn json_has_the_promised_fields_and_null_for_what_is_not_reported() {
    let host = nvml::Host::new(&[A10G, GB10]);
    let rows = on(&host, "gpus --json").success().json();
    let promised = json!({
        "uuid": host.gpus[0].uuid, "name": "NVIDIA A10G", "minor": 0, "memory_mib": 23028,
        "compute": "8.6", "healthy": true,
        "classes": ["gpu", "gpu-12gb", "gpu-16gb", "gpu-24gb", "gpu-8gb", "risc0", "sp1"],
    });
    for (field, value) in promised.as_object().unwrap() {
        assert_eq!(&rows[0][field], value, "{field}");
    }
    assert_eq!(rows[1].get("memory_mib"), Some(&Value::Null));
    let classes = |flags| column(on(&host, &format!("gpus --json {flags}")), "classes")[1].clone();
    assert_eq!(classes("--pipeline pipeline.toml"), json!(["gpu"]));
    assert_eq!(classes("--pipeline pipeline.toml --tag spot"), json!(["gpu", "spot"]));
}

#[test]
fn the_table_shows_slices_faults_and_cards_left_out() {
    let host = nvml::Host::new(&[T4, A10G, H100_MIG]);
    host.gpus[0].ecc_errors(2);
    let table = on(&host, "gpus --exclude-gpu 1").success().stdout;
    assert!(table.contains("driver 580.105.08"), "{table}");
    for (gpu, state) in
        [(&host.gpus[0], "ECC"), (&host.gpus[1], "left out"), (&host.gpus[2].slices[3], "healthy")]
    {
        let is_its = |line: &str| line.starts_with(&gpu.uuid) && line.contains(state);
        assert!(table.lines().any(is_its), "{table}");
    }
}

#[test]
fn a_gpu_is_left_out_by_uuid_and_an_unknown_one_is_an_error() {
    let host = nvml::Host::new(&[T4, A10G]);
    let words = format!("gpus --json --exclude-gpu {}", host.gpus[0].uuid);
    assert_eq!(column(on(&host, &words), "left_out"), json!([true, false]));
    on(&host, "gpus --exclude-gpu 7").failure(2, "minor 7");
    on(&host, "gpus --exclude-gpu first").failure(2, "names no GPU");
}

#[test]
fn a_broken_driver_is_not_taken_for_a_cpu_host() {
    let host = nvml::Host::new(&[T4]);
    host.mismatch_versions();
    for words in ["gpus", "gpus --json", "agent --pipeline pipeline.toml"] {
        assert_eq!(on(&host, words).failure(2, "driver is broken").stdout, "");
    }
    let findings = on(&host, "doctor --json").failure(1, "failed").json();
    assert!(findings[0]["cause"].as_str().unwrap().contains("driver is broken"), "{findings}");
}

#[test]
fn a_host_with_no_driver_is_a_cpu_host() {
    let project = Project::new("");
    let gpus = |words| -> Ran {
        project.start(project.command(words).env_remove("PROOFMILL_PIPELINE")).into()
    };
    assert_eq!(gpus("gpus --json").success().json(), json!([]));
    assert!(gpus("gpus").success().stdout.contains("no NVIDIA driver: a CPU host"));
}

#[test]
fn doctor_tries_each_gpu_from_inside_a_sandbox() {
    if !has_root() {
        return;
    }
    let (project, host) = (Project::new(""), nvml::Host::new(&[T4, A10G]));
    let mut doctor = with_gpu_nodes(&project, project.command("doctor").envs(host.env()));
    // The nodes are there, but no driver answers them.
    let said = Ran::from(project.start(&mut doctor)).failure(1, "2 checks failed").stdout;
    for text in ["ok      pinning to /dev/nvidia1", "FAILED  access to /dev/nvidia1", "modprobe"] {
        assert!(said.contains(text), "{said}");
    }
}
