//! Bugs that are put around the product on purpose, which the checks must notice.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Sabotage {
    // Of the store.
    IgnoresRevisions,
    ForgetsMarkers,
    ForgetsAppends,
    DropsCreates,
    DeletesOtherChunks,
    KeepsChunks,
    ForgetsPermits,
    ForgetsQuarantines,
    KeepsQuarantines,
    RefusesDeaths,
    // Of a watch, and of the bus.
    HidesTasks,
    LosesOrders,
    // Of a host.
    OverstatesCards,
    ForbidsRetries,
}
