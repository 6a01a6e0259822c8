//! What a sandbox adds to running `/bin/true`. Run it as root: `cargo bench -p proofmill-sandbox`.

use std::error::Error;
use std::process::Stdio;
use std::time::{Duration, Instant};

use proofmill_sandbox::{Command, Exit, Host, HostConfig, Limits, Mode, Spec};

const ROUNDS: usize = 300;
const PROGRAM: &str = "/bin/true";
/// Stands for the time that a task takes, in which the next sandbox is made and the last removed.
const PAUSE: Duration = Duration::from_millis(30);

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
    let spec = Spec { limits, home: Some("stage".into()), ..Spec::default() };

    println!("{:<28}{:>9}{:>9}{:>9}   (ms)", "", "median", "added", "P99");
    // Taking turns gives each the same noise.
    let mut times = [(); 4].map(|()| Vec::new());
    for round in 0..ROUNDS {
        let mut unseen = spec.clone();
        unseen.limits.max_processes = Some(1000 + round as u32);
        tokio::time::sleep(PAUSE).await;
        times[0].push(bare().await?);
        let cases = [(&off, &spec), (&required, &spec), (&required, &unseen)];
        for (times, (host, spec)) in times[1..].iter_mut().zip(cases) {
            tokio::time::sleep(PAUSE).await;
            times.push(sandboxed(host, spec).await?);
        }
    }
    report(["bare", "off", "required", "required, first of its kind"], times);

    let mut times = [Vec::new(), Vec::new()];
    for _ in 0..ROUNDS {
        times[0].push(bare().await?);
    }
    for _ in 0..ROUNDS {
        times[1].push(sandboxed(&required, &spec).await?);
    }
    report(["bare, back to back", "required, back to back"], times);
    off.close().await?;
    Ok(required.close().await?)
}

async fn bare() -> Fallible<Duration> {
    let started = Instant::now();
    let mut command = tokio::process::Command::new(PROGRAM);
    assert!(command.env_clear().stdin(Stdio::null()).status().await?.success());
    Ok(started.elapsed())
}

/// From asking for a sandbox to having dropped it, with the report in hand.
async fn sandboxed(host: &Host, spec: &Spec) -> Fallible<Duration> {
    let started = Instant::now();
    let ended = host.sandbox(spec).await?.spawn(Command::new(PROGRAM)).await?.wait().await?;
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
