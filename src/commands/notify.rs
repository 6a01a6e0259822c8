//! Telling systemd how a daemon is doing. Outside a unit of `Type=notify`, none of this happens.

use std::convert::Infallible;
use std::time::Duration;

use sd_notify::NotifyState;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// What each report buys a daemon that is stopping. It bounds its drain itself, so the unit's stop
/// timeout need only catch one that hangs.
const MORE_TIME: NotifyState = NotifyState::ExtendTimeoutUsec(60_000_000);

/// Does `work`, the life of a service that has joined its fleet, and reports on it meanwhile.
pub(super) async fn supervised<T>(stop: &CancellationToken, work: impl Future<Output = T>) -> T {
    if std::env::var_os("NOTIFY_SOCKET").is_none() {
        return work.await;
    }
    let reports = async {
        tell(&[NotifyState::Ready]);
        stop.run_until_cancelled(while_alive(&[NotifyState::Watchdog])).await;
        tell(&[NotifyState::Stopping, NotifyState::Status("Finishing the work in hand")]);
        while_alive(&[NotifyState::Watchdog, MORE_TIME]).await
    };
    tokio::select! {
        biased;
        ended = work => ended,
        never = reports => match never {},
    }
}

/// Each report waits for a turn of the service's own loop, which an outage of the store does not stop.
async fn while_alive(news: &[NotifyState<'_>]) -> Infallible {
    let pause = sd_notify::watchdog_enabled().map_or(LONGEST_PAUSE, |limit| limit / 4);
    loop {
        proofmill_telemetry::check_liveness().await;
        tell(news);
        sleep(pause.min(LONGEST_PAUSE)).await;
    }
}

fn tell(news: &[NotifyState]) {
    if let Err(cause) = sd_notify::notify(news) {
        tracing::warn!("cannot notify systemd: {cause}");
    }
}
