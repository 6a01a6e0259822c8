//! Sending spans from a thread of their own. What it cannot keep up with is dropped.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use proofmill_pipeline::task::Step;
use ureq::Agent;
use ureq::tls::{Certificate, RootCerts, TlsConfig};

use super::otlp;
use super::settings::{Sampler, Settings};
use crate::error::Error;
use crate::lock::lock;

const QUEUED_STEPS: usize = 4096;
const STEPS_AT_ONCE: usize = 256;
/// The longest that the last spans keep a process from ending.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_millis(250);

pub(super) static TRACER: OnceLock<Tracer> = OnceLock::new();

pub(super) struct Tracer {
    pub sampler: Sampler,
    pub queue: Queue,
}

/// Exports this process's spans. Dropping it sends the last of them.
pub struct Exporter {
    queue: Queue,
    /// Closes when the thread ends.
    ended: Receiver<()>,
}

#[derive(Clone)]
pub(super) struct Queue {
    /// `None` ends the thread.
    steps: SyncSender<Option<Step>>,
    /// Whether spans were lost since the last export that went well.
    losing: Arc<AtomicBool>,
    /// When the request that is under way began.
    asked: Arc<Mutex<Option<Instant>>>,
}

impl Exporter {
    /// Turns traces on, if the `OTEL_` variables name an endpoint.
    pub fn start() -> Result<Option<Self>, Error> {
        let Some(settings) = Settings::of_process()? else { return Ok(None) };
        let (agent, sampler) = (agent(&settings)?, settings.sampler);
        let ((steps, waiting), (ending, ended)) =
            (mpsc::sync_channel(QUEUED_STEPS), mpsc::channel());
        let queue = Queue { steps, losing: Arc::default(), asked: Arc::default() };
        let own = queue.clone();
        let thread = std::thread::Builder::new().name("traces".to_owned()).spawn(move || {
            own.export(&waiting, &agent, &settings);
            drop(ending);
        });
        thread.map_err(|cause| Error::Export(cause.to_string()))?;
        TRACER.get_or_init(|| Tracer { sampler, queue: queue.clone() });
        Ok(Some(Self { queue, ended }))
    }
}

impl Drop for Exporter {
    fn drop(&mut self) {
        if !self.queue.losing.load(Ordering::Relaxed) && self.queue.steps.try_send(None).is_ok() {
            // An endpoint that already hangs is not waited for.
            let waited = lock(&self.queue.asked).map(|asked| asked.elapsed()).unwrap_or_default();
            _ = self.ended.recv_timeout(SHUTDOWN_TIMEOUT.saturating_sub(waited));
        }
    }
}

impl Queue {
    pub(super) fn push(&self, step: Step) {
        if self.steps.try_send(Some(step)).is_err() {
            self.lose("the endpoint does not keep up");
        }
    }

    fn lose(&self, cause: &str) {
        if !self.losing.swap(true, Ordering::Relaxed) {
            tracing::warn!("spans are being dropped: {cause}");
        }
    }

    fn export(&self, waiting: &Receiver<Option<Step>>, agent: &Agent, settings: &Settings) {
        let mut ending = false;
        while !ending && let Ok(Some(first)) = waiting.recv() {
            let (mut steps, due) = (vec![first], Instant::now() + settings.delay);
            while !ending
                && steps.len() < STEPS_AT_ONCE
                && let Ok(next) =
                    waiting.recv_timeout(due.saturating_duration_since(Instant::now()))
            {
                ending = next.is_none();
                steps.extend(next);
            }
            let mut request = agent.post(&settings.url).content_type("application/x-protobuf");
            for (name, value) in &settings.headers {
                request = request.header(name, value);
            }
            *lock(&self.asked) = Some(Instant::now());
            let sent = request.send(otlp::request(&settings.resource, &steps));
            // A connection is used again only once its reply has been read.
            match sent.and_then(|mut reply| Ok((reply.body_mut().read_to_vec()?, reply.status()))) {
                Ok((_, status)) if !status.is_success() => {
                    self.lose(&format!("the endpoint answers {status}"));
                }
                Ok(_) if self.losing.swap(false, Ordering::Relaxed) => {
                    tracing::info!("spans are exported again");
                }
                Ok(_) => {}
                Err(cause) => self.lose(&cause.to_string()),
            }
            *lock(&self.asked) = None;
        }
    }
}

fn agent(settings: &Settings) -> Result<Agent, Error> {
    let mut roots = Vec::new();
    if settings.url.scheme_str() == Some("https") {
        let found = rustls_native_certs::load_native_certs().certs;
        roots.extend(found.iter().map(|root| Certificate::from_der(root).to_owned()));
        if roots.is_empty() {
            return Err(Error::Export("this host has no root certificates".to_owned()));
        }
    }
    #[expect(deprecated, reason = "NATS uses ring too, and one provider is enough")]
    let ring = Arc::new(rustls::crypto::ring::default_provider());
    let tls = TlsConfig::builder().unversioned_rustls_crypto_provider(ring);
    let tls = tls.root_certs(RootCerts::new_with_certs(&roots)).build();
    let config =
        Agent::config_builder().tls_config(tls).http_status_as_error(false).max_redirects(0);
    Ok(config.timeout_global(Some(settings.timeout)).build().into())
}
