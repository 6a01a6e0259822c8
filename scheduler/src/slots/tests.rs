use std::path::Path;

use proofmill_pipeline::file::{Class, Pipeline};

use super::*;
use crate::host_info::Device;

const GB: u64 = 1_000_000_000;

/// A host with GPUs of these sizes and NUMA nodes, named by their places.
fn host(gpus: &[(u64, u32)], slots_per_gpu: Option<u32>) -> Slots {
    let device = |(index, &(size, node)): (usize, &(u64, u32))| {
        let (memory, numa_node) = (Some(size * GB), Some(node));
        let gpu = Gpu { uuid: index.to_string(), memory, numa_node, ..Gpu::default() };
        Device { gpu, health: Health::Well }
    };
    let (cores, memory, devices) = (8, 64 * GB, gpus.iter().enumerate().map(device).collect());
    let host = HostInfo { cores, memory, devices, slots: 2, slots_per_gpu, ..HostInfo::default() };
    Slots { host, ..Slots::default() }
}

fn request(gpus: u32, min_gb: u64, keys: &str) -> ResourceRequest {
    let program = if keys.contains("composer") { "" } else { "command = ['x']" };
    let file = format!(
        "name = 'p'\n[stage.s]\ninput = 'a'\noutput = 'z'\nhardware_field = 'h'\n{program}\n{keys}"
    );
    let pipeline = Pipeline::parse(file.as_bytes(), Path::new("/"), &Default::default()).unwrap();
    let class = Class { gpus, min_vram: (gpus > 0).then_some(min_gb * GB), ..Class::default() };
    let resident = program.is_empty().then(|| keys.to_owned());
    ResourceRequest::new(&pipeline.stages[0], &class, resident)
}

fn lane(slots: &mut Slots, request: &ResourceRequest) -> usize {
    slots.requests.push(request.clone());
    slots.requests.len() - 1
}

/// Places the requests as one line of tasks, and says of each which GPUs it got.
fn line(slots: &mut Slots, requests: &[&ResourceRequest]) -> Vec<String> {
    let mut reserved = Reserved::default();
    let place = |request: &&ResourceRequest| {
        let lane = lane(slots, request);
        let Some(room) = slots.find(lane, &|_| true, &mut reserved) else { return "later".into() };
        let Grant { slot, after, .. } = slots.grant(lane, room.devices);
        let gpus: Vec<_> = slots.gpus(slot).into_iter().map(|gpu| gpu.uuid).collect();
        gpus.join("+") + &" after an eviction".repeat(after.len())
    };
    requests.iter().map(place).collect()
}

fn grant(slots: &mut Slots, request: &ResourceRequest, avoid: &[usize]) -> SlotId {
    let lane = lane(slots, request);
    slots.place(lane, &|device| !avoid.contains(&device)).unwrap().slot
}

#[test]
fn each_task_takes_the_smallest_free_gpu_that_fits() {
    let (small, big) = (request(1, 8, ""), request(1, 20, ""));
    let mut slots = host(&[(80, 0), (16, 0), (24, 0)], None);
    assert_eq!(line(&mut slots, &[&big, &small, &small, &small]), ["2", "1", "0", "later"]);
}

#[test]
fn the_limit_per_gpu_holds_across_stages() {
    let (one, other) = (request(1, 8, ""), request(1, 8, "vram = '1GB'"));
    assert_eq!(line(&mut host(&[(24, 0)], None), &[&one, &other]), ["0", "later"]);
    assert_eq!(line(&mut host(&[(24, 0)], Some(2)), &[&one, &other, &other]), ["0", "0", "later"]);
}

#[test]
fn budgets_share_a_gpu_as_far_as_its_memory_goes() {
    let ten = request(1, 8, "vram = '10GB'");
    assert_eq!(line(&mut host(&[(24, 0)], None), &[&ten; 3]), ["0", "0", "later"]);
    assert_eq!(line(&mut host(&[(24, 0)], Some(8)), &[&ten; 3]), ["0", "0", "later"]);
}

#[test]
fn several_gpus_come_from_one_node_where_possible() {
    let mut slots = host(&[(80, 0), (80, 0), (80, 1), (80, 1), (80, 1)], None);
    let (one, two) = (request(1, 8, ""), request(2, 8, ""));
    assert_eq!(line(&mut slots, &[&one, &two, &two]), ["0", "2+3", "1+4"]);
}

#[test]
fn small_tasks_leave_alone_what_an_earlier_one_waits_for() {
    let mut slots = host(&[(80, 0), (80, 0)], None);
    let (one, two, cpu) = (request(1, 8, ""), request(2, 8, ""), request(0, 0, ""));
    let running = grant(&mut slots, &one, &[]);
    assert_eq!(line(&mut slots, &[&two, &one, &cpu]), ["later", "later", ""]);
    slots.release(running, Some(SlotState::Nothing));
    assert_eq!(line(&mut slots, &[&two, &one]), ["0+1", "later"]);
}

#[test]
fn memory_cores_and_cpu_slots_are_not_promised_twice() {
    let (hungry, wide, plain) =
        (request(1, 8, "memory = '40GB'"), request(0, 0, "cpus = 5"), request(0, 0, ""));
    let mut slots = host(&[(80, 0), (80, 0)], None);
    let placed = line(&mut slots, &[&hungry, &hungry, &wide, &wide, &plain, &plain]);
    assert_eq!(placed, ["0", "later", "", "later", "", "later"]);
}

#[test]
fn a_task_that_waits_for_memory_keeps_its_cores_but_no_more() {
    let mut slots = host(&[(80, 0), (80, 0), (80, 0)], None);
    grant(&mut slots, &request(1, 8, "memory = '40GB'"), &[]);
    let (both, cores) = (request(1, 8, "memory = '40GB'\ncpus = 5"), request(0, 0, "cpus = 3"));
    assert_eq!(line(&mut slots, &[&both, &cores, &cores]), ["later", "", "later"]);
}

#[test]
fn a_warm_prover_is_preferred_and_stopped_only_when_its_gpu_is_needed() {
    let mut slots = host(&[(16, 0), (24, 0)], None);
    let (first, second) =
        (request(1, 8, "composer = 'first'"), request(1, 8, "composer = 'second'"));
    let warm = grant(&mut slots, &first, &[0]);
    slots.release(warm, Some(SlotState::Warm));
    assert_eq!(grant(&mut slots, &first, &[]), warm);
    slots.release(warm, None);

    assert_eq!(
        line(&mut slots, &[&second, &second, &first]),
        ["0", "1 after an eviction", "later"]
    );
}

#[test]
fn a_gpu_is_not_reused_while_it_is_unhealthy_or_has_processes() {
    let (mut slots, one) = (host(&[(24, 0), (24, 0)], None), request(1, 8, ""));
    let stuck = grant(&mut slots, &one, &[]);
    slots.release(stuck, Some(SlotState::Stuck));
    slots.host.devices[1].health = Health::Paused("Xid 63".into());
    assert_eq!(line(&mut slots, &[&one]), ["later"]);
    slots.release(stuck, Some(SlotState::Nothing));
    assert_eq!(line(&mut slots, &[&one]), ["0"]);
}
