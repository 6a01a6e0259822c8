//! A pipeline folder, a work folder and an executor, with shorthands for what the tests ask.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use proofmill_pipeline::file::{Classes, Pipeline, Stage};
use proofmill_pipeline::task::{AttemptResult, Failure};
use proofmill_provers::{Attachments, Data, Executor, Placement, ProofRequest, Worker};
use proofmill_sandbox::{Host, HostConfig, Mode, Protection};
use tokio_util::sync::CancellationToken;

pub(crate) type Execution = proofmill_provers::Execution<Worker>;

pub(crate) struct Rig {
    pub folder: PathBuf,
    pub host: Host,
    pub executor: Executor,
    work_dir: PathBuf,
}

impl Rig {
    pub(crate) fn with(mode: Mode, test: impl AsyncFn(&Self)) {
        let root = tempfile::tempdir().unwrap();
        let folder = root.path().join("pipeline");
        fs::create_dir_all(folder.join("shared")).unwrap();
        tokio::runtime::Runtime::new().unwrap().block_on(async {
            let rig = Self::open(mode, "agent-1", folder, root.path().join("work")).await;
            tokio::time::timeout(Duration::from_secs(300), test(&rig)).await.expect("it hangs");
            rig.host.close().await.unwrap();
        });
    }

    /// Another agent with the same folders.
    pub(crate) async fn neighbour(&self) -> Self {
        Self::open(self.host.mode(), "agent-2", self.folder.clone(), self.work_dir.clone()).await
    }

    async fn open(mode: Mode, name: &str, folder: PathBuf, work_dir: PathBuf) -> Self {
        let host = Host::open(HostConfig::new(mode, name, &work_dir)).await.unwrap();
        let composers = crate::composer::registry().names();
        let executor = Executor::new(host.clone(), &folder, name, composers);
        Self { folder, host, executor, work_dir }
    }

    /// A stage with these keys, which may write the folder `shared`.
    pub(crate) fn stage(&self, keys: &str) -> Stage {
        let head = "name = 'test'\n[stage.prove]\ninput = 'a'\noutput = 'b'\nwritable = ['shared']";
        only_stage(&format!("{head}\n{keys}"), &self.folder)
    }

    /// A stage that runs a script with the input and output files as `$1` and `$2`.
    pub(crate) fn shell(&self, script: &str, keys: &str) -> Stage {
        let words = format!("['sh', '-c', '''{script} ''', 'sh', '{{input}}', '{{output}}']");
        self.stage(&format!("command = {words}\n{keys}"))
    }

    pub(crate) fn write(&self, name: &str, text: &str, mode: u32) {
        let path = self.folder.join(name);
        fs::write(&path, text).unwrap();
        fs::set_permissions(&path, fs::Permissions::from_mode(mode)).unwrap();
    }

    pub(crate) fn shared(&self, name: &str) -> PathBuf {
        self.folder.join("shared").join(name)
    }

    pub(crate) async fn until_shared(&self, name: &str) {
        until(|| self.shared(name).exists()).await;
    }

    pub(crate) async fn run(&self, stage: &Stage, input: &str, warm: Option<Worker>) -> Execution {
        self.run_request(stage, request(input), warm).await
    }

    pub(crate) async fn run_request(
        &self,
        stage: &Stage,
        request: ProofRequest,
        warm: Option<Worker>,
    ) -> Execution {
        self.executor.execute(stage, &Placement::default(), request, warm, Default::default()).await
    }

    /// Stops the attempt once it has made the file `shared/started`.
    pub(crate) async fn run_and_stop(&self, stage: &Stage, input: &str) -> Execution {
        let (placement, stop) = (Placement::default(), CancellationToken::new());
        let attempt = self.executor.execute(stage, &placement, request(input), None, stop.clone());
        let (attempt, ()) = tokio::join!(attempt, async {
            self.until_shared("started").await;
            stop.cancel();
        });
        assert!(matches!(attempt.result, AttemptResult::Stopped), "{attempt:?}");
        assert!(attempt.warm.is_none() && attempt.stuck.is_none());
        attempt
    }

    /// Checks an attempt that took far more than its `memory`: only the sandbox stops it.
    pub(crate) fn assert_memory_is_limited(&self, attempt: &Execution) {
        let gap = self.host.gaps().iter().find(|gap| gap.protection == Protection::Memory);
        if let Some(gap) = gap {
            assert!(std::env::var_os("CI").is_none(), "{gap}");
            eprintln!("skipped, for want of a {gap}");
        } else if self.host.mode() == Mode::Off {
            assert_eq!(text(attempt).trim(), "1");
        } else {
            assert_eq!(failure(attempt), (Failure::OutOfMemory, true));
        }
    }
}

pub(crate) fn only_stage(file: &str, folder: &Path) -> Stage {
    Pipeline::parse(file.as_bytes(), folder, &Classes::default()).unwrap().stages.remove(0)
}

pub(crate) async fn until(condition: impl Fn() -> bool) {
    while !condition() {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

/// Whether no process holds a `flock` on the file, which tells across PID namespaces that it is gone.
pub(crate) fn is_unlocked(path: &Path) -> bool {
    fs::File::open(path).unwrap().try_lock().is_ok()
}

pub(crate) fn request(input: &str) -> ProofRequest {
    ProofRequest {
        task: format!("task-{}", input.len()),
        block: 7,
        attempt: 2,
        traceparent: None,
        input: input.as_bytes().to_vec().into(),
        attachments: Attachments::new(),
    }
}

pub(crate) fn bytes(data: &Data) -> Vec<u8> {
    let data: Data = match data {
        Data::Memory(bytes) => bytes.clone().into(),
        Data::File(file) => file.try_clone().unwrap().into(),
    };
    let mut all = Vec::new();
    data.into_reader().unwrap().read_to_end(&mut all).unwrap();
    all
}

#[track_caller]
pub(crate) fn output(attempt: &Execution) -> &proofmill_provers::Output {
    match &attempt.result {
        AttemptResult::Proved(output) => output,
        _ => panic!("no output: {attempt:?}"),
    }
}

#[track_caller]
pub(crate) fn text(attempt: &Execution) -> String {
    String::from_utf8(bytes(&output(attempt).payload)).unwrap()
}

/// The failure, and whether to retry.
#[track_caller]
pub(crate) fn failure(attempt: &Execution) -> (Failure, bool) {
    match &attempt.result {
        AttemptResult::Failed { failure, retry } => (failure.clone(), *retry),
        _ => panic!("no failure: {attempt:?}"),
    }
}

#[track_caller]
pub(crate) fn assert_fails(attempt: &Execution, start: &str, rest: &str) {
    let (failure, retry) = failure(attempt);
    let said = failure.to_string();
    assert!(retry && said.starts_with(start) && said.contains(rest), "{rest:?}: {attempt:?}");
}
