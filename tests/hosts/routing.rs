//! Which host takes which task, and what `explain` says when none does.

use std::collections::BTreeSet;

use async_nats::jetstream::stream::LastRawMessageErrorKind;
use serde_json::{Value, json};

use crate::nvml::{self, H100, H100_MIG, RTX_4090, T4};
use crate::rig::{Rig, stage};
use crate::support::{Signal, blocks, has_root, until};

#[test]
fn a_mixed_fleet_misplaces_nothing_and_crowds_no_gpu() {
    const CLASSES: [&str; 3] = ["gpu-80gb", "gpu-24gb", "gpu-12gb"];
    const ON_GPUS: u64 = 500;
    const ALL: u64 = ON_GPUS + 30;
    let class = |block: u64| if block < ON_GPUS { CLASSES[block as usize % 3] } else { "cpu" };
    let rig = Rig::new(&[stage("prove", "hardware_field = 'class'")]);
    let (server, desktop) = (nvml::Host::new(&[H100; 8]), nvml::Host::new(&[T4, RTX_4090]));
    let _agents = [
        rig.agent(&server, "--name server --sandbox auto --slots 1"),
        rig.agent(&desktop, "--name desktop --sandbox auto --slots 1"),
        rig.daemon("agent --name cloud --sandbox auto --slots 2"),
    ];
    let tasks = (0..ALL).map(|block| json!({"block": block, "class": class(block)}));
    rig.run_on("submit --queue prove", Value::from_iter(tasks).to_string()).success();
    until("ten GPUs and four CPU slots are at work", || rig.journal().len() >= 14);
    assert_eq!(BTreeSet::from_iter(blocks(&rig.finish(ALL as usize))), (0..ALL).collect());

    let starts: Vec<_> = rig.journal().into_iter().filter(|entry| entry.starts).collect();
    assert_eq!(starts.len() as u64, ALL);
    for start in &starts {
        let fits = match (start.agent.as_str(), class(start.block)) {
            (_, "cpu") => start.gpus.is_empty(),
            ("server", _) => start.cards(&server).len() == 1,
            ("desktop", "gpu-24gb") => start.cards(&desktop) == [1],
            ("desktop", "gpu-12gb") => start.cards(&desktop).len() == 1,
            _ => false,
        };
        assert!(fits, "{start:?} is of {}", class(start.block));
    }
    assert_eq!(starts.iter().flat_map(|start| &start.gpus).collect::<BTreeSet<_>>().len(), 10);
    assert!(starts.iter().any(|start| start.agent == "cloud"));
    assert_eq!(rig.most_on_one_gpu(), 1);
}

#[test]
fn a_task_that_fits_nobody_waits_and_blocks_nothing() {
    let rig = Rig::new(&[stage("prove", "hardware = 'gpu-12gb'")]);
    rig.send("prove --hardware gpu-40gb", [1]);
    rig.explains(1, "no agent is running");
    let (desktop, server) = (nvml::Host::new(&[T4, RTX_4090]), nvml::Host::new(&[H100]));
    let _agents = [rig.agent(&desktop, "--name desktop"), rig.daemon("agent --name cloud")];
    rig.send("prove", [2, 3]);
    rig.finish(2);
    rig.explains(1, "needs 40 GB; the largest free card has 24");
    assert_eq!(rig.run("explain 1 --json").json()["findings"][0]["state"], "unfit");

    let _aloof = rig.agent(&server, "--name aloof --stages marker");
    rig.explains(1, "no host that fits serves this stage");
    let _server = rig.agent(&server, "--name server");
    assert_eq!(blocks(&rig.proofs(3))[2], 1);
    let start = rig.started(1);
    assert_eq!((start.agent.as_str(), start.attempt), ("server", 1));
}

#[test]
fn a_task_overrides_its_stages_class() {
    let rig = Rig::new(&[stage("prove", "hardware = 'gpu-12gb'\nhardware_field = 'needs.class'")]);
    let host = nvml::Host::new(&[H100, RTX_4090, T4]);
    let _agent = rig.agent(&host, "");
    let named = |block: u64, class: &str| json!({"block": block, "needs": {"class": class}});
    for (flags, task, cards) in [
        ("", json!({"block": 1}), vec![2]),
        ("", named(2, "gpu-24gb"), vec![1]),
        ("--hardware gpu-80gb", named(3, "gpu-24gb"), vec![0]),
        ("", named(4, "cpu"), vec![]),
    ] {
        let block = task["block"].as_u64().unwrap();
        rig.run_on(&format!("submit --queue prove {flags}"), task.to_string()).success();
        assert_eq!(rig.started(block).cards(&host), cards, "{task}");
        rig.complete(block);
    }
    rig.run_on("submit --queue prove --hardware gpu-25gb", "5").failure(2, "no hardware class");
}

#[test]
fn tags_and_a_hosts_own_classes_take_part() {
    let classes = "host_classes = ['mine']\n[class.metal]\ngpus = 1\ntags = ['bare-metal']";
    let rig = Rig::new(&[classes.to_owned(), stage("prove", "hardware = 'metal'")]);
    rig.write("own.toml", "[class.mine]\nmodel = '*T4'");
    let hosts = [(); 2].map(|()| nvml::Host::new(&[T4]));
    let _spot = rig.agent(&hosts[0], "--name spot --tag spot");
    rig.send("prove", [1]);
    rig.send("prove --hardware mine", [2]);
    rig.explains(1, "needs a host with the tag bare-metal");
    rig.explains(2, "no live host both knows that class and fits it");

    let _rack = rig.agent(&hosts[1], "--name rack --tag bare-metal --classes own.toml");
    rig.finish(2);
    assert_eq!([1, 2].map(|block| rig.started(block).agent), ["rack", "rack"]);
    rig.write("own.toml", "[class.metal]\ngpus = 1");
    rig.run("agent --classes own.toml").failure(2, "the class `metal` exists already");
}

#[test]
fn explain_names_the_memory_cores_or_slots_that_no_host_has() {
    let stages = [stage("hungry", "memory = '900TB'"), stage("wide", "cpus = 9000")];
    let rig = Rig::new(&stages);
    let _agent = rig.daemon("agent --slots 0");
    for (block, queue, why) in [
        (1, "hungry", "of memory; the largest host has"),
        (2, "wide", "needs 9000 cores; the largest host has"),
        (3, "markers", "needs a CPU slot"),
    ] {
        rig.send(queue, [block]);
        rig.explains(block, why);
    }
}

#[test]
fn explain_names_max_in_flight_when_slots_are_free() {
    let rig = Rig::new(&[stage("prove", "max_in_flight = 1")]);
    rig.send("prove", [1, 2]);
    let _agent = rig.daemon("agent --slots 4");
    rig.explains(2, "waits for its turn under the stage's max_in_flight of 1");
}

#[test]
fn slices_take_tasks_under_required_and_a_card_that_is_left_out_takes_none() {
    if !has_root() {
        return;
    }
    let rig = Rig::new(&[stage("prove", "hardware = 'gpu-16gb'")]);
    let host = nvml::Host::new(&[H100_MIG, H100]);
    let _agent = rig.agent(&host, "--sandbox required --exclude-gpu 1");
    rig.send("prove", 1..=3);
    assert_eq!(rig.running(), [1, 2]);
    let slice = |place: usize| vec![host.gpus[0].slices[place].uuid.clone()];
    assert_eq!([rig.started(1).gpus, rig.started(2).gpus], [slice(1), slice(0)]);
    rig.finish(3);
}

#[test]
fn the_host_info_tells_of_the_host_and_ends_with_the_agent() {
    let rig = Rig::with_delivery(&[stage("prove", "hardware = 'gpu'")], "lease = '3s'");
    let host = nvml::Host::new(&[T4, RTX_4090]);
    let mut agent = rig.agent(&host, "--name desktop --tag spot --slots 3 --slots-per-gpu 2");
    let member = stored_member(&rig).unwrap();
    let advert = &member["offer"]["advert"];
    assert_eq!(member["holder"]["host"], "desktop");
    assert_eq!(member["version"], env!("CARGO_PKG_VERSION"));
    let settings = json!([advert["tags"], advert["slots"], advert["slots_per_gpu"]]);
    assert_eq!(settings, json!([["spot"], 3, 2]));
    assert_eq!(advert["devices"][1]["gpu"]["uuid"], host.gpus[1].uuid);
    assert!(advert["classes"]["sp1"].is_object() && advert["classes"]["gpu-40gb"].is_null());

    host.gpus[1].lose();
    until("the host info shows the lost card", || {
        let health = |member: Value| member["offer"]["advert"]["devices"][1]["health"].clone();
        stored_member(&rig).is_some_and(|member| health(member) != advert["devices"][1]["health"])
    });
    agent.signal(Signal::SIGTERM);
    assert!(agent.wait().success());
    assert_eq!(stored_member(&rig), None);

    let mut agent = rig.agent(&nvml::Host::new(&[T4]), "--name doomed");
    rig.send("prove --hardware gpu-40gb", [1]);
    rig.explains(1, "the largest free card has 16");
    agent.kill();
    rig.explains(1, "no agent is running");
}

/// The record of the fleet's only member, straight from the server.
fn stored_member(rig: &Rig) -> Option<Value> {
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let jetstream = async_nats::jetstream::new(async_nats::connect(&rig.nats).await.unwrap());
        let stream = jetstream.get_stream("proofmill_hosts_rec").await.unwrap();
        let stored = stream.get_last_raw_message_by_subject("proofmill.hosts.rec.member.>").await;
        match stored {
            Err(error) if error.kind() == LastRawMessageErrorKind::NoMessageFound => None,
            stored => {
                Some(serde_json::from_slice::<Value>(&stored.unwrap().payload).ok()?["r"].take())
            }
        }
    })
}
