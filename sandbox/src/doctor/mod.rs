//! Tries each protection from inside a real sandbox.

mod probe;

use std::io;
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::time::Duration;

pub(crate) use probe::{PROBE_VARIABLE, perform};
use serde::Serialize;

use self::probe::Probe;
use crate::error::Context;
use crate::helper::{SELF, loader_path};
use crate::{Command, Error, Exit, Host, Limits, Protection, Spec, cgroup};

const TIME_LIMIT: Duration = Duration::from_secs(60);

/// The driver's nodes without which no GPU works.
const DRIVER_NODES: [&str; 2] = ["/dev/nvidiactl", "/dev/nvidia-uvm"];
const ACCESS_FIX: &str = "load the NVIDIA driver, run `nvidia-modprobe -u -c 0` before the agent \
    starts, and let its user and unit open the nodes (no PrivateDevices or ProtectClock)";

/// The result of one trial.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Finding {
    /// What was tried, for people.
    pub check: String,
    /// The protection that was tried. `None` for a trial of whether a GPU can be opened.
    pub protection: Option<Protection>,
    /// Whether it held, or opened.
    pub works: bool,
    /// Why not.
    pub cause: Option<String>,
    /// What an operator can do about it.
    pub fix: Option<String>,
}

impl Finding {
    fn new(check: String, protection: Option<Protection>, fault: Option<String>) -> Self {
        let fix = fault.as_ref().map(|_| protection.map_or(ACCESS_FIX, Protection::fix).to_owned());
        Self { check, protection, works: fault.is_none(), cause: fault, fix }
    }
}

impl Host {
    /// Has a small prover overstep each protection in a sandbox, which takes about a second.
    ///
    /// `gpus` holds the nodes of each GPU or MIG slice. For each, a sandbox that is given those
    /// nodes must open them, and be refused the host's others. Open the host in
    /// [`Mode::Auto`](crate::Mode::Auto), so that a gap is a finding and not an error.
    pub async fn examine(&self, gpus: &[Vec<PathBuf>]) -> Vec<Finding> {
        let mut findings = Vec::new();
        for protection in Protection::ALL {
            let tried = self.try_protection(protection).await;
            findings.push(self.finding(protection.to_string(), protection, tried));
        }
        for nodes in gpus {
            let names: Vec<_> = nodes.iter().map(|node| node.display().to_string()).collect();
            let names = names.join(", ");
            let spec = Spec { gpu_nodes: nodes.clone(), ..Spec::default() };

            let needed = nodes.iter().cloned().chain(DRIVER_NODES.map(PathBuf::from)).collect();
            let tried = self.run_probe(spec.clone(), Probe::Opens(needed)).await;
            findings.push(Finding::new(format!("access to {names}"), None, fault(tried)));

            let others = self.config().gpu_nodes.iter().filter(|node| !nodes.contains(node));
            let tried = self.run_probe(spec, Probe::Refused(others.cloned().collect())).await;
            findings.push(self.finding(format!("pinning to {names}"), Protection::Devices, tried));
        }
        findings
    }

    /// A known gap tells the cause, where a probe sees only the effect.
    fn finding(&self, check: String, protection: Protection, tried: Tried) -> Finding {
        let gap = self.gaps().iter().find(|gap| gap.protection == protection);
        Finding::new(check, Some(protection), gap.map(|gap| gap.cause.clone()).or(fault(tried)))
    }

    async fn try_protection(&self, protection: Protection) -> Tried {
        let limited = |limits| Spec { limits, ..Spec::default() };
        let none = Limits::default();
        match protection {
            Protection::Memory => {
                let spec = limited(Limits { memory: Some(64 << 20), ..none });
                self.run_probe(spec, Probe::Memory(128 << 20)).await
            }
            Protection::Cpu => {
                self.run_probe(limited(Limits { cpus: Some(0.1), ..none }), Probe::Cpu).await
            }
            Protection::ProcessCount => {
                let spec = limited(Limits { max_processes: Some(4), ..none });
                self.run_probe(spec, Probe::Threads(8)).await
            }
            Protection::Placement => {
                let node = cgroup::first_numa_node();
                let spec = limited(Limits { numa_nodes: vec![node], ..none });
                self.run_probe(spec, Probe::Cores(cgroup::cores_of(node))).await
            }
            Protection::Devices => {
                // The kernel's log stands in for the devices of a host without GPUs.
                let nodes = [&self.config().gpu_nodes[..], &["/dev/kmsg".into()]].concat();
                self.run_probe(Spec::default(), Probe::Refused(nodes)).await
            }
            Protection::Files => self.try_files().await,
            Protection::Processes => {
                let ours = std::fs::read_link("/proc/self/ns/pid").doing("name a namespace")?;
                self.run_probe(Spec::default(), Probe::Apart(ours)).await
            }
            Protection::Network => {
                let listener = TcpListener::bind("127.0.0.1:0").doing("listen on loopback")?;
                self.run_probe(Spec::default(), Probe::Connect(listener.local_addr()?)).await
            }
            Protection::Privileges => self.run_probe(Spec::default(), Probe::Privileges).await,
        }
    }

    async fn try_files(&self) -> Tried {
        let neighbour = self.sandbox(&Spec::default()).await?;
        neighbour.scratch().create("proof")?;
        let shown = tempfile::tempdir().doing("make a folder to try")?;
        let spec = Spec { readable: vec![shown.path().into()], ..Spec::default() };
        let hidden = self.config().hidden.iter().filter(|path| path.is_file()).cloned();
        let secrets = hidden.chain([neighbour.scratch().path().join("proof")]).collect();
        self.run_probe(spec, Probe::Files { shown: shown.path().into(), secrets }).await
    }

    async fn run_probe(&self, mut spec: Spec, probe: Probe) -> Tried {
        let mut command = Command::new(Path::new(SELF));
        let encoded = serde_json::to_string(&probe).doing("describe a probe")?;
        command.env.insert(PROBE_VARIABLE.into(), encoded);
        if let Some((name, folders)) = loader_path() {
            spec.readable.extend(std::env::split_paths(&folders).filter(|path| path.is_absolute()));
            command.env.insert(name.into(), folders);
        }
        let process = self.sandbox(&spec).await?.spawn(command).await?;
        let Ok(ended) = tokio::time::timeout(TIME_LIMIT, process.wait()).await else {
            return Ok(Some(format!("the probe did not end within {TIME_LIMIT:?}")));
        };
        let report = ended.map_err(io::Error::other)?;
        let held = match probe {
            Probe::Memory(_) => report.out_of_memory,
            _ => report.exit == Exit::Code(0),
        };
        Ok((!held).then(|| match process.tail().trim() {
            "" => format!("the probe ended with {}", report.exit),
            said => said.to_owned(),
        }))
    }
}

/// What a probe found wrong, if it could be run.
type Tried = Result<Option<String>, Error>;

fn fault(tried: Tried) -> Option<String> {
    tried.unwrap_or_else(|error| Some(error.to_string()))
}
