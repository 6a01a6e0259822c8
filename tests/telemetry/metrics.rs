//! What a scrape says.

use crate::nvml::{self, T4};
use crate::rig::{Watched, fleet};
use crate::support::{Project, Server, until};

#[test]
fn counts_what_the_fleet_has_done_and_what_holds_it_up() {
    let (_server, project) = fleet();
    let collector = Watched::start(&project, "collector");
    collector.shows("tasks_waiting", &["pipeline=watched", "stage=prove", "class=cpu"], 0.0);
    project.submit([1, 2, 13, 14]);
    collector.shows("class_waiting", &["class=cpu"], 4.0);
    collector.shows("chain_lag_blocks", &[], 14.0);

    let agent = Watched::start(&project, "agent --name a");
    agent.shows("attempts_total", &["outcome=proved"], 3.0);
    agent.shows("attempts_total", &["outcome=crash"], 3.0);
    agent.shows("redeliveries_total", &[], 2.0);
    agent.shows("wait_seconds_count", &[], 6.0);
    agent.shows("run_seconds_count", &[], 3.0);
    collector.shows("collection_seconds_count", &["collector=pair"], 1.0);
    for daemon in [&agent, &collector] {
        daemon.shows("tasks_dead", &["stage=prove"], 1.0);
        daemon.shows("inputs_waiting", &[], 1.0);
        daemon.shows("chain_oldest_block", &[], 13.0);
        daemon.shows("chain_lag_blocks", &[], 2.0);
    }
    project.run("cancel --from-block 13").success();
    collector.shows("chain_lag_blocks", &[], 0.0);
    assert!(collector.series("chain_oldest_block", &[]).is_empty());
}

#[test]
fn tells_timeouts_lost_hosts_and_late_inputs_apart() {
    let server = Server::new();
    let project = Project::new(
        "name = 'endings'
        delivery = { max_attempts = 1, lease = '60s' }
        stage.slow = { input = 'a', output = 'b', command = ['./sleep.sh'], timeout = '100ms' }
        stage.long = { input = 'c', output = 'd', command = ['./sleep.sh'] }
        collector.one = { input = 'e', output = 'f', strategy = 'match', count = 1 }",
    );
    let project = project.on(server.url());
    project.script("sleep.sh", "while kill -0 $PPID; do sleep 0.1; done");
    let mut agent = Watched::start(&project, "agent --name a");
    project.run_on("submit --queue a", "1").success();
    agent.shows("attempts_total", &["stage=slow", "outcome=timeout"], 1.0);

    let collector = Watched::start(&project, "collector");
    project.run_on("submit --queue e", "1").success();
    collector.shows("collection_seconds_count", &[], 1.0);
    project.run_on("submit --queue e", r#"{"block":1}"#).success();
    collector.shows("inputs_left_out_total", &["reason=late"], 1.0);

    project.run_on("submit --queue c", "1").success();
    collector.shows("tasks_running", &["stage=long"], 1.0);
    agent.process.kill();
    let _agent = project.daemon("agent --name a");
    collector.shows("attempts_total", &["stage=long", "outcome=host_lost"], 1.0);
}

#[test]
fn a_dead_repeat_does_not_look_like_a_stalled_chain() {
    let server = Server::new();
    let file =
        "name = 'p'\ncollector.chain = { input = 'in', output = 'final', strategy = 'ordered' }";
    let project = Project::new(file).on(server.url());
    let collector = Watched::start(&project, "collector");
    project.submit([1, 3]);
    project.results(1);
    project.run_on("submit --again", "1").success();
    collector.shows("tasks_dead", &[], 1.0);
    collector.shows("inputs_left_out_total", &["reason=set_aside"], 1.0);
    collector.shows("chain_oldest_block", &[], 3.0);
}

#[test]
fn endless_classes_take_few_labels_and_crowd_out_no_known_one() {
    let (_server, project) = fleet();
    let collector = Watched::start(&project, "collector");
    let task = |block| format!(r#"{{"block":{block},"class":"made-up-{block}"}}"#);
    project.run_on("submit", (1..=200).map(task).collect::<String>()).success();
    project.run_on("submit --hardware gpu", "201").success();
    collector.shows("class_waiting", &["class=gpu"], 1.0);
    collector.shows("class_waiting", &["class=(other)"], 168.0);
    let series = collector.series("tasks_waiting", &[]);
    assert_eq!((series.len(), series.iter().sum()), (35, 201.0));
}

#[test]
fn reports_each_gpu_without_waiting_for_the_driver() {
    let ((_server, project), host) = (fleet(), nvml::Host::new(&[T4, T4]));
    host.gpus[0].set("celsius", 71);
    host.gpus[0].set("busy", 85);
    host.gpus[0].hold_mib(100);
    let mut command = project.command("agent --name a --gpu-probe-interval 100ms");
    let agent = Watched::of(&project, command.envs(host.env()).env("PROOFMILL_GPU_DEADLINE", "1h"));
    let [first, second] = [0, 1].map(|card| format!("gpu={}", host.gpus[card].uuid));
    agent.shows("gpu_temperature_celsius", &[&first], 71.0);
    agent.shows("gpu_utilization_ratio", &[&first], 0.85);
    agent.shows("gpu_memory_used_bytes", &[&first], f64::from(100 << 20));
    assert!(agent.series("gpu_temperature_celsius", &[&second]).is_empty(), "unknown is not 0");

    host.gpus[0].stall();
    host.gpus[1].lose();
    agent.shows("gpu_health", &[&second, "state=set_aside"], 1.0);
    agent.shows("gpu_health", &[&first, "state=well"], 1.0);
    assert!(agent.series("gpu_memory_bytes", &[&second]).is_empty());
    host.gpus[0].heal();
}

#[test]
fn a_card_that_was_lost_from_the_start_is_quarantined() {
    let ((_server, project), host) = (fleet(), nvml::Host::new(&[T4]));
    host.gpus[0].lose();
    let agent = Watched::of(&project, project.command("agent --name a").envs(host.env()));
    agent.shows("gpu_health", &["gpu=card-0", "state=set_aside"], 1.0);
}

#[test]
fn waiting_work_is_given_in_gpu_seconds_at_the_pace_that_was_seen() {
    let server = Server::new();
    let project = Project::new(
        "name = 'p'
        class.pair = { gpus = 2 }
        stage.prove = { input = 'a', output = 'b', command = ['./prove.sh'], hardware = 'pair' }",
    );
    let project = project.on(server.url());
    project.script("prove.sh", "sleep 1; cp $in $out");
    let collector = Watched::start(&project, "collector");
    let work = || collector.series("class_waiting_gpu_seconds", &["class=pair"]);
    project.submit([1]);
    collector.shows("class_waiting_gpu_seconds", &["class=pair"], 2.0 * 60.0);

    let host = nvml::Host::new(&[T4, T4]);
    let mut agent = project.start(project.command("agent").envs(host.env()));
    project.results(1);
    agent.signal(nix::sys::signal::Signal::SIGTERM);
    agent.wait();
    project.submit([2]);
    collector.shows("class_waiting", &["class=pair"], 1.0);
    let one = work()[0];
    assert!(one > 0.0 && one != 2.0 * 60.0, "{one}");
    project.submit([3]);
    collector.shows("class_waiting_gpu_seconds", &["class=pair"], 2.0 * one);
}

#[test]
fn a_quarantined_worker_is_reported_until_it_is_released() {
    let (_server, project) = fleet();
    project.script("prove.sh", "[ $PROOFMILL_AGENT = good ]; cp $in $out");
    let collector = Watched::start(&project, "collector");
    let _good = project.daemon("agent --name good --slots 1");
    let _bad = project.daemon("agent --name bad --slots 1");
    project.submit(1..=40);
    project.results(20);
    collector.shows("worker_quarantined", &["host=bad", "stage=prove"], 1.0);
    project.run("release bad").success();
    until("the metric to go", || collector.series("worker_quarantined", &[]).is_empty());
}
