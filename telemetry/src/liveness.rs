//! Asking whether the loops of this process still turn.

use std::sync::Mutex;

use tokio::sync::{mpsc, oneshot};

use crate::lock::lock;

type Probe = oneshot::Sender<()>;

static LOOPS: Mutex<Vec<mpsc::Sender<Probe>>> = Mutex::new(Vec::new());

/// Returns once every running agent and collector has taken a turn for it, or has ended.
///
/// The store has no part in it, so a loop that waits out an outage answers, and a stuck one does not.
pub async fn check_liveness() {
    let loops = lock(&LOOPS).clone();
    for asked in loops {
        let (probe, answer) = oneshot::channel();
        if asked.send(probe).await.is_ok() {
            _ = answer.await;
        }
    }
}

/// One loop's end of [`check_liveness`].
pub(crate) struct LivenessProbes(mpsc::Receiver<Probe>);

impl LivenessProbes {
    pub(crate) fn open() -> Self {
        let ((asking, probes), mut loops) = (mpsc::channel(1), lock(&LOOPS));
        loops.retain(|asked| !asked.is_closed());
        loops.push(asking);
        Self(probes)
    }

    pub(crate) async fn answer(&mut self) {
        if let Some(probe) = self.0.recv().await {
            _ = probe.send(());
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn only_a_turn_of_the_loop_answers() {
        let (mut probes, mut asking) = (LivenessProbes::open(), Box::pin(check_liveness()));
        assert_eq!((&mut asking).now_or_never(), None);
        assert_eq!(probes.answer().now_or_never(), Some(()));
        assert_eq!(asking.now_or_never(), Some(()));
        drop(probes);
        assert_eq!(check_liveness().now_or_never(), Some(()));
    }
}
