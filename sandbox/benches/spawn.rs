//! What a sandbox adds to running a command. Run it as root: `cargo bench -p proofmill-sandbox`.
//!
//! With the argument `delay` or `rate`, it prints only that table.

use std::error::Error;
use std::process::Stdio;
use std::time::{Duration, Instant};

use proofmill_sandbox::{Command, Exit, Host, HostConfig, Limits, Mode, Spec};
use tokio::task::JoinSet;

const ROUNDS: usize = 300;
const TRIVIAL: &[&str] = &["/bin/true"];
const BRIEF: &[&str] = &["/bin/sleep", "0.1"];
/// Stands for the time that a task takes, in which the next sandbox is made and the last removed.
const PAUSE: Duration = Duration::from_millis(30);
/// The tasks of one row of rates, which every number of slots divides.
const TASKS: u32 = 960;
/// Lets the kernel finish clearing away a row's sandboxes, so that the row pays for it.
const SETTLE: Duration = Duration::from_millis(300);

type Fallible<T> = Result<T, Box<dyn Error + Send + Sync>>;

#[tokio::main]
async fn main() -> Fallible<()> {
    tokio::spawn(compare()).await?
}

async fn compare() -> Fallible<()> {
    let folder = tempfile::tempdir()?;
    let started = Instant::now();
    let required = Host::open(HostConfig::new(Mode::Required, "on", folder.path())).await?;
    println!("Host::open took {:.1?}", started.elapsed());
    let off = Host::open(HostConfig::new(Mode::Off, "off", folder.path())).await?;
    let limits = Limits {
        memory: Some(1 << 30),
        cpus: Some(1.0),
        max_processes: Some(256),
        memlock: None,
        numa_nodes: vec![0],
    };
    let spec =
        Spec { limits, home: Some("stage".into()), folders: &["in", "out"], ..Spec::default() };

    let skips = |other: &str| std::env::args().any(|argument| argument == other);
    if !skips("rate") {
        delays(&off, &required, &spec).await?;
    }
    if !skips("delay") {
        rates(&off, &required, &spec).await?;
    }
    off.close().await?;
    Ok(required.close().await?)
}

/// How long one task waits.
async fn delays(off: &Host, required: &Host, spec: &Spec) -> Fallible<()> {
    println!("{:<28}{:>9}{:>9}{:>9}   (ms)", "", "median", "added", "P99");
    // Taking turns gives each the same noise.
    let mut times = [(); 4].map(|()| Vec::new());
    for round in 0..ROUNDS {
        let mut unseen = spec.clone();
        unseen.limits.max_processes = Some(1000 + round as u32);
        tokio::time::sleep(PAUSE).await;
        times[0].push(bare(TRIVIAL).await?);
        let cases = [(off, spec), (required, spec), (required, &unseen)];
        for (times, (host, spec)) in times[1..].iter_mut().zip(cases) {
            tokio::time::sleep(PAUSE).await;
            times.push(sandboxed(host, spec, TRIVIAL).await?);
        }
    }
    report(["bare", "off", "required", "required, first of its kind"], times);

    let mut times = [Vec::new(), Vec::new()];
    for _ in 0..ROUNDS {
        times[0].push(bare(TRIVIAL).await?);
    }
    for _ in 0..ROUNDS {
        times[1].push(sandboxed(required, spec, TRIVIAL).await?);
    }
    report(["bare, back to back", "required, back to back"], times);
    Ok(())
}

/// What tasks cost when slots run them back to back. The CPU time is the whole machine's, since
/// much of it is spent by the kernel's own threads.
async fn rates(off: &Host, required: &Host, spec: &Spec) -> Fallible<()> {
    println!("{:<28}{:>9}{:>9}{:>9}{:>9}", "", "tasks/s", "of bare", "CPU ms", "added");
    for (slots, words) in [(1, TRIVIAL), (32, TRIVIAL), (32, BRIEF)] {
        println!("{}", words.join(" "));
        let mut first_row = None;
        for (name, host) in [("bare", None), ("off", Some(off)), ("required", Some(required))] {
            let (started, busy_before) = (Instant::now(), busy_millis()?);
            let running =
                (0..slots).map(|_| slot(host.cloned(), spec.clone(), words, TASKS / slots));
            JoinSet::from_iter(running).join_all().await.into_iter().collect::<Fallible<()>>()?;
            let rate = f64::from(TASKS) / started.elapsed().as_secs_f64();
            tokio::time::sleep(SETTLE).await;
            let cost = (busy_millis()? - busy_before) / f64::from(TASKS);
            let (bare_rate, bare_cost) = *first_row.get_or_insert((rate, cost));
            let (share, added) = (rate / bare_rate, cost - bare_cost);
            let name = format!("{name}, {slots} at once");
            println!("{name:<28}{rate:>9.0}{share:>9.2}{cost:>9.2}{added:>9.2}");
        }
    }
    Ok(())
}

async fn slot(host: Option<Host>, spec: Spec, words: &[&str], tasks: u32) -> Fallible<()> {
    for _ in 0..tasks {
        match &host {
            Some(host) => sandboxed(host, &spec, words).await?,
            None => bare(words).await?,
        };
    }
    Ok(())
}

/// The time that all cores have worked since the machine started.
fn busy_millis() -> Fallible<f64> {
    // user, nice, system, irq and softirq, in hundredths of a second.
    const BUSY: [usize; 5] = [1, 2, 3, 6, 7];
    let table = std::fs::read_to_string("/proc/stat")?;
    let fields: Vec<_> = table.split_whitespace().take(8).collect();
    BUSY.into_iter().map(|index| Ok(fields[index].parse::<f64>()? * 10.0)).sum()
}

async fn bare(words: &[&str]) -> Fallible<Duration> {
    let started = Instant::now();
    let mut command = tokio::process::Command::new(words[0]);
    command.args(&words[1..]);
    assert!(command.env_clear().stdin(Stdio::null()).status().await?.success());
    Ok(started.elapsed())
}

/// From asking for a sandbox to having dropped it, with the report in hand.
async fn sandboxed(host: &Host, spec: &Spec, words: &[&str]) -> Fallible<Duration> {
    let started = Instant::now();
    let args = words[1..].iter().map(Into::into).collect();
    let command = Command { args, ..Command::new(words[0]) };
    let ended = host.sandbox(spec).await?.spawn(command).await?.wait().await?;
    assert_eq!(ended.exit, Exit::Code(0));
    Ok(started.elapsed())
}

/// The first row is the one that the others add to.
fn report<const N: usize>(names: [&str; N], times: [Vec<Duration>; N]) {
    let rows = times.map(|mut times| {
        times.sort();
        [50, 99].map(|percent| times[times.len() * percent / 100].as_secs_f64() * 1e3)
    });
    for (name, [median, p99]) in names.into_iter().zip(rows) {
        println!("{name:<28}{median:>9.2}{:>9.2}{p99:>9.2}", median - rows[0][0]);
    }
}
