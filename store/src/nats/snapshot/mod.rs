//! A folder with a snapshot of each of a pipeline's streams.

mod changes;
mod transfer;

use std::collections::BTreeMap;
use std::path::Path;

use futures_util::{TryStreamExt, future};
use proofmill_pipeline::task::Id;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::fs;

use self::changes::Changes;
use super::api::{Api, broken};
use super::streams::{Stream, Streams};
use crate::{Error, Result, decode, encode};

/// Written last, so that a backup which was cut short is never taken for a whole one.
const MANIFEST: &str = "manifest.json";
const CHANGES: &str = "changes.jsonl";

/// Takes and restores the snapshots of a pipeline's streams.
pub struct Snapshots {
    pub(crate) api: Api,
    pub(crate) streams: Streams,
    /// For restored streams, in place of what they had.
    pub(crate) replicas: Option<usize>,
}

/// What a backup consists of.
#[derive(Default, Serialize, Deserialize)]
pub struct Manifest {
    /// By stream, the settings and the state that the server gave with its snapshot.
    streams: BTreeMap<String, Value>,
    /// The size of each file.
    files: BTreeMap<String, u64>,
}

impl Snapshots {
    /// Writes all but the manifest.
    pub async fn take(&self, folder: &Path) -> Result<Manifest> {
        let Streams { records, blobs, log, ingress, .. } = &self.streams;
        fs::create_dir_all(folder).await.map_err(Error::local(folder))?;
        if std::fs::read_dir(folder).map_err(Error::local(folder))?.next().is_some() {
            let shown = folder.display();
            return Err(Error::Unusable(format!("{shown} is not empty: name a new folder")));
        }
        let mut manifest = Manifest::default();
        self.download(ingress, folder, &mut manifest).await?;

        let mut changes = Changes::start(&self.api, records, &folder.join(CHANGES)).await?;
        tokio::select! {
            downloaded = self.download(records, folder, &mut manifest) => downloaded?,
            Err(error) = changes.follow() => return Err(error),
        }
        manifest.files.insert(CHANGES.to_owned(), changes.finish().await?);

        self.download(log, folder, &mut manifest).await?;
        self.download(blobs, folder, &mut manifest).await?;
        Ok(manifest)
    }

    /// Marks the backup as whole, and gives its size.
    pub async fn finish(&self, folder: &Path, manifest: &Manifest) -> Result<u64> {
        let path = folder.join(MANIFEST);
        let writing = async {
            fs::write(&path, encode(manifest)).await?;
            fs::File::open(&path).await?.sync_all().await?;
            fs::File::open(folder).await?.sync_all().await
        };
        writing.await.map_err(Error::local(&path))?;
        Ok(manifest.files.values().sum())
    }

    /// Makes the streams from the backup in `folder`. None of them may exist.
    pub async fn restore(&self, folder: &Path) -> Result<()> {
        let Streams { records, blobs, log, ingress, .. } = &self.streams;
        let manifest = self.read_manifest(folder).await?;
        if self.streams.find(&self.api).await?.iter().any(Option::is_some) {
            return Err(Error::Unusable(
                "the pipeline exists, and a restore would drop what it holds: stop the fleet, and \
                 run `proofmill purge` first"
                    .to_owned(),
            ));
        }
        let restoring = async {
            for stream in [blobs, log, records] {
                self.upload(stream, folder, &manifest).await?;
            }
            changes::replay(&self.api, records, &folder.join(CHANGES)).await?;
            // Last, since plain clients can publish as soon as it exists.
            self.upload(ingress, folder, &manifest).await
        };
        restoring.await.map_err(|cause| {
            Error::Local(format!(
                "the restore is incomplete: {cause}. Keep the fleet stopped, run `proofmill purge`, and try again"
            ))
        })
    }

    /// The blobs that the store has chunks of.
    pub async fn blobs(&self) -> Result<Vec<Id>> {
        let blobs = &self.streams.blobs;
        let stream = self.api.stream(&blobs.name).await?;
        let first_chunks = stream.info_with_subjects(blobs.subject("*.0")).await.map_err(broken)?;
        let id = |subject: &str| blobs.tail(subject)?.strip_suffix(".0")?.parse::<Id>().ok();
        let ids = first_chunks.try_filter_map(|(subject, _)| future::ok(id(&subject)));
        ids.try_collect().await.map_err(broken)
    }

    async fn read_manifest(&self, folder: &Path) -> Result<Manifest> {
        let (path, shown) = (folder.join(MANIFEST), folder.display());
        let unfit = |why: String| Error::Unusable(format!("{shown} is not a whole backup: {why}"));
        let bytes = fs::read(&path).await.map_err(|cause| unfit(format!("{MANIFEST}: {cause}")))?;
        let manifest: Manifest = decode(path.display(), &bytes)?;
        if self.streams.all().iter().any(|stream| !manifest.streams.contains_key(&stream.name)) {
            return Err(Error::Unusable(format!("{shown} is a backup of another pipeline")));
        }
        for name in self.streams.all().map(file_name).into_iter().chain([CHANGES.to_owned()]) {
            let size = fs::metadata(folder.join(&name)).await.map(|file| file.len());
            if size.ok() != Some(manifest.files.get(&name).copied().unwrap_or_default()) {
                return Err(unfit(format!("{name} is missing, or has the wrong size")));
            }
        }
        Ok(manifest)
    }

    async fn download(
        &self,
        stream: &Stream,
        folder: &Path,
        manifest: &mut Manifest,
    ) -> Result<()> {
        let path = folder.join(file_name(stream));
        let (description, size) = transfer::download(&self.api, &stream.name, &path).await?;
        manifest.streams.insert(stream.name.clone(), description);
        manifest.files.insert(file_name(stream), size);
        Ok(())
    }

    async fn upload(&self, stream: &Stream, folder: &Path, manifest: &Manifest) -> Result<()> {
        let mut description = manifest.streams.get(&stream.name).cloned().unwrap_or_default();
        if let Some((replicas, setting)) =
            self.replicas.zip(description.pointer_mut("/config/num_replicas"))
        {
            *setting = replicas.into();
        }
        transfer::upload(&self.api, &stream.name, description, &folder.join(file_name(stream)))
            .await
    }
}

fn file_name(stream: &Stream) -> String {
    format!("{}.snapshot", stream.name)
}
