//! A pipeline that has passed every check.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use super::{Classes, Collector};
use crate::json::USUAL_FIELDS;

/// A graph of stages and collectors, joined by queues.
#[derive(Clone, Debug, PartialEq)]
pub struct Pipeline {
    /// Keeps this pipeline apart from others on the same server.
    pub name: String,
    /// The absolute path of the file's folder, where relative paths start.
    pub folder: PathBuf,
    /// The payload field that holds a task's block number.
    pub block_field: Option<String>,
    /// How tasks are leased and retried.
    pub delivery: Delivery,
    /// The shipped classes, `cpu` and the file's own.
    pub classes: Classes,
    /// Classes that the file may name, and that each host defines for itself.
    pub host_classes: Vec<String>,
    /// The stages, in the order of the file.
    pub stages: Vec<Stage>,
    /// The collectors, in the order of the file.
    pub collectors: Vec<Collector>,
}

impl Pipeline {
    /// Whether a payload field of this name holds the block number.
    pub fn is_block_field(&self, field: &str) -> bool {
        self.block_field.as_ref().map_or(USUAL_FIELDS.contains(&field), |named| named == field)
    }

    /// The stage of this name.
    pub fn stage(&self, name: &str) -> Option<&Stage> {
        self.stages.iter().find(|stage| stage.name == name)
    }
}

/// How tasks are leased and retried.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(default)]
pub struct Delivery {
    /// How often a host says that it is alive.
    pub heartbeat: Duration,
    /// The silence after which a host's tasks go to others.
    pub lease: Duration,
    /// The failed attempts after which a task is dead.
    pub max_attempts: u32,
    /// The unfinished tasks in a queue before its producers wait.
    pub max_depth: u64,
    /// The bytes in the store above which new work waits.
    pub max_store: Option<u64>,
    /// The bytes of the largest task that may be submitted.
    pub max_task_size: u64,
    /// How many blocks back a reorg may reach and still find the inputs of a group that it splits.
    pub reorg_depth: u64,
    /// The wait before a second attempt. It doubles with each further one.
    pub retry_backoff: Duration,
    /// How long a server keeps results.
    pub keep_results: Duration,
    /// How long a server remembers finished work, and so knows a duplicate.
    pub keep_done: Duration,
}

impl Default for Delivery {
    fn default() -> Self {
        const WEEK: Duration = Duration::from_secs(7 * 24 * 3600);
        Self {
            heartbeat: Duration::from_secs(1),
            lease: Duration::from_secs(5),
            max_attempts: 3,
            max_depth: 100_000,
            max_store: None,
            max_task_size: 2 << 30,
            reorg_depth: 64,
            retry_backoff: Duration::from_millis(500),
            keep_results: WEEK,
            keep_done: WEEK,
        }
    }
}

/// A prover, run once for each message of its input queues.
#[derive(Clone, Debug, PartialEq)]
pub struct Stage {
    /// Unique among stages and collectors.
    pub name: String,
    /// The queues it reads.
    pub inputs: Vec<String>,
    /// The queue it writes.
    pub output: String,
    /// What runs.
    pub program: Program,
    /// Whether the output is an array, each element of which becomes a message.
    pub fan_out: bool,
    /// The class of its tasks, unless one names its own.
    pub hardware: String,
    /// The payload field in which a task may name its own class.
    pub hardware_field: Option<String>,
    /// The bytes of GPU memory that a task needs. Tasks with a budget may share a GPU.
    pub vram: Option<u64>,
    /// The bytes of host memory reserved for a task, and its limit.
    pub memory: Option<u64>,
    /// The cores reserved for a task, and its limit.
    pub cpus: Option<f64>,
    /// The limit on a task's processes and threads.
    pub max_processes: Option<u32>,
    /// The limit on locked memory. The agent's own, if not given.
    pub memlock: Option<Memlock>,
    /// The longest an attempt may take.
    pub timeout: Option<Duration>,
    /// The time between SIGTERM and SIGKILL.
    pub kill_grace: Duration,
    /// The longest a resident prover may take to get ready.
    pub startup_timeout: Duration,
    /// The tasks after which a resident prover is replaced.
    pub recycle_after: Option<NonZeroU32>,
    /// A command that runs once per host, before the stage's first task.
    pub setup: Option<Vec<String>>,
    /// Variables for the prover's environment.
    pub env: BTreeMap<String, String>,
    /// Whether the prover may reach beyond loopback.
    pub network: bool,
    /// Absolute paths that the prover may read, even where the sandbox would hide them.
    pub readable: Vec<PathBuf>,
    /// Absolute paths that the prover may write.
    pub writable: Vec<PathBuf>,
    /// Exit codes after which a task is dead at once.
    pub no_retry_exit_codes: Vec<i32>,
    /// How `CUDA_VISIBLE_DEVICES` names the prover's GPUs.
    pub cuda_devices: CudaDevices,
    /// The most tasks that run at once in the whole fleet.
    pub max_in_flight: Option<NonZeroU32>,
    /// On how many hosts each task runs.
    pub redundancy: Redundancy,
}

/// On how many hosts each task runs, and how many of their results count.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Redundancy {
    /// The most hosts that run one task.
    pub copies: u32,
    /// The results that finish a task. Several go on as one array.
    pub accept: u32,
    /// Copies beyond `accept` start only once the others have run this long.
    pub hedge_after: Option<Duration>,
}

impl Default for Redundancy {
    fn default() -> Self {
        Self { copies: 1, accept: 1, hedge_after: None }
    }
}

/// What a stage runs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Program {
    /// A command that is started for each task, with JSON files for input and output.
    Command(Vec<String>),
    /// A command that stays, and speaks the worker protocol.
    Resident(Vec<String>),
    /// A prover compiled into this binary, by its registered name.
    Composer(String),
}

/// A limit on locked memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Memlock {
    /// At most this many bytes.
    Bytes(u64),
    /// No limit.
    Unlimited,
}

/// How `CUDA_VISIBLE_DEVICES` names a prover's GPUs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum CudaDevices {
    /// Indices where the kernel hides the other GPUs, and UUIDs elsewhere.
    #[default]
    Auto,
    /// Always indices.
    Index,
    /// Always UUIDs.
    Uuid,
}
