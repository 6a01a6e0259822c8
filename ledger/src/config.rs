//! Putting a pipeline file in force, and taking stages and collectors out of it.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

use proofmill_pipeline::file::{Pipeline, Stage};
use proofmill_store::{Error, Key, Kind, Record, Records, Result};
use tokio::time::sleep;

use crate::results::StoredResult;
use crate::routing::{
    Authority, ConfigDrift, DeliverySettings, OpenMarker, RoutingTable, delivery_drift,
};

const RETENTION_CHECK: Duration = Duration::from_secs(10);

/// What a process brings to the ledger.
pub struct OpenOptions {
    /// The stages and collectors that it serves. Its file has the last word on what they read.
    pub serves: Vec<String>,
    /// Whether it is the only user, so that readers which its file lacks can be forgotten.
    pub exclusive: bool,
    /// Whether it writes nothing.
    pub read_only: bool,
    /// The source of its random ids.
    pub seed: u64,
}

impl Default for OpenOptions {
    fn default() -> Self {
        // The standard library keys each hasher from the operating system's randomness.
        let seed = RandomState::new().hash_one(());
        Self { serves: Vec::new(), exclusive: false, read_only: false, seed }
    }
}

/// Changes the routes and the `[delivery]` that are in force, by this process's pipeline file.
pub struct FleetConfig {
    pub(crate) records: Records,
    pub(crate) file: Arc<Pipeline>,
}

impl FleetConfig {
    /// Where the file differs from what is in force.
    pub async fn drift(&self) -> Result<Vec<String>> {
        let routes = RoutingTable::read(&self.records).await?.drift(&self.file);
        let stored = self.records.read::<DeliverySettings>(&DeliverySettings::key()).await?;
        let settings = stored.and_then(|it| delivery_drift(&self.file.delivery, &it.in_force));
        Ok(routes.iter().map(ConfigDrift::to_string).chain(settings).collect())
    }

    /// Puts the file in force, even if it is an old one or shortens a retention.
    pub async fn adopt(&self) -> Result<()> {
        self.change_routes(|table| table.adopt(&self.file)).await?;
        self.change_delivery(Authority::Adopt).await
    }

    /// Sends no more messages to a stage or a collector. Says whether it was ever on record.
    pub async fn retire(&self, name: &str) -> Result<bool> {
        self.records.delete(&Key::named(Kind::Settings, name)).await?;
        Ok(self.change_routes(|table| table.retire(name)).await?.is_retired(name))
    }

    /// Puts the file in force if it is the first, or if its process serves and it is not an old one.
    pub(crate) async fn offer(&self, options: &OpenOptions) -> Result<()> {
        let (pipeline, serves) = (&self.file, !options.serves.is_empty());
        let open = self.records.entry(&OpenMarker::sole()).await?.is_some();
        let before = RoutingTable::read(&self.records).await?;
        let authority = if options.exclusive {
            Some(Authority::Adopt)
        } else if serves && !before.has_left_behind(pipeline) {
            Some(Authority::Serve)
        } else {
            // The first release left no record of its settings, and a draft must not make one.
            (serves || before == RoutingTable::default()).then_some(Authority::Seed)
        };
        // Without a file, each process has the settings of its own variables.
        if let Some(authority) = authority.filter(|_| !open) {
            self.change_delivery(authority).await?;
        }
        let step = |table: &mut RoutingTable| {
            if options.exclusive {
                *table = RoutingTable::default();
            }
            // Without a file there is nothing to be left lying about: settings are given on purpose.
            if *table == RoutingTable::default()
                || serves && (open || !table.has_left_behind(pipeline))
            {
                table.adopt(pipeline);
            }
        };
        match self.change_routes(step).await?.dead_end(pipeline, &options.serves) {
            Some(Stage { name, output, .. }) => Err(Error::Unusable(format!(
                "`{name}` would write to `{output}`, which nothing reads any more: update this pipeline file, or run `proofmill adopt`"
            ))),
            None => Ok(()),
        }
    }

    /// Puts the retention of results back whenever it is found shorter than the fleet's. The first
    /// release sets it from its own file, before it reads any record.
    pub(crate) async fn keep_retention(&self) -> Result<()> {
        let records = &self.records;
        while let Some(retention) = records.with_retry(|| records.store().retention()).await? {
            // Read second, since `adopt` changes the record first.
            let settings = records.read::<DeliverySettings>(&DeliverySettings::key()).await?;
            if let Some(settings) = settings.filter(|it| retention < it.in_force.keep_results) {
                tracing::error!(
                    "results were kept for only {retention:?}, so older ones are lost: `keep_results` is put back"
                );
                records.with_retry(|| records.store().apply_delivery(&settings.in_force)).await?;
            }
            sleep(RETENTION_CHECK).await;
        }
        Ok(())
    }

    async fn change_routes(&self, step: impl Fn(&mut RoutingTable)) -> Result<RoutingTable> {
        let changed = |stored: Option<&RoutingTable>| {
            let mut table = stored.cloned().unwrap_or_default();
            step(&mut table);
            table
        };
        self.records.upsert(&RoutingTable::sole(), changed).await
    }

    /// Changes the settings as far as `authority` allows, and has the store follow.
    async fn change_delivery(&self, authority: Authority) -> Result<()> {
        let (key, records) = (DeliverySettings::key(), &self.records);
        let retention = records.with_retry(|| records.store().retention()).await?;
        let changed = |stored: Option<&DeliverySettings>| {
            let mut settings = DeliverySettings::after(stored, self.file.delivery, authority);
            // An earlier release, or an operator, may have given the store a longer one.
            if authority != Authority::Adopt {
                let keep = &mut settings.in_force.keep_results;
                *keep = retention.unwrap_or_default().max(*keep);
            }
            settings
        };
        let mut in_force = records.upsert(&key, changed).await?.in_force;
        // First, so that whoever comes after a crash still finds that the retention differs.
        if retention.is_some_and(|retention| retention != in_force.keep_results) {
            StoredResult::renew_all(records, &in_force).await?;
        }
        loop {
            records.with_retry(|| records.store().apply_delivery(&in_force)).await?;
            // Another process may have changed them, and reached the store first.
            match records.read::<DeliverySettings>(&key).await? {
                Some(stored) if stored.in_force != in_force => in_force = stored.in_force,
                _ => return Ok(()),
            }
        }
    }
}
