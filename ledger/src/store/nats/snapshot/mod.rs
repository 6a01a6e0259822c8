//! A folder with a snapshot of each of a pipeline's streams.

mod changes;
mod transfer;

use std::collections::BTreeMap;
use std::io;
use std::path::Path;

use proofmill_pipeline::task::Id;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::fs;

use self::changes::Changes;
use super::api::Api;
use super::streams::{Stream, Streams};
use crate::{Error, Result, decode, encode};

/// Written last, so that a backup which was cut short is never taken for a whole one.
const MANIFEST: &str = "manifest.json";
const CHANGES: &str = "changes.jsonl";

pub(crate) struct Snapshots {
    pub(super) api: Api,
    pub(super) streams: Streams,
    /// For restored streams, in place of what they had.
    pub(super) replicas: Option<usize>,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Manifest {
    /// By stream, the settings and the state that the server gave with its snapshot.
    streams: BTreeMap<String, Value>,
    /// The size of each file.
    files: BTreeMap<String, u64>,
}

impl Snapshots {
    /// Writes all but the manifest.
    pub(crate) async fn take(&self, folder: &Path) -> Result<Manifest> {
        let Streams { records, blobs, log, mailbox, .. } = &self.streams;
        fs::create_dir_all(folder).await.map_err(local(folder))?;
        if std::fs::read_dir(folder).map_err(local(folder))?.next().is_some() {
            return Err(Error::Unusable(format!(
                "{} is not empty: name a new folder",
                folder.display()
            )));
        }
        let mut manifest = Manifest::default();
        self.download(mailbox, folder, &mut manifest).await?;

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
    pub(crate) async fn seal(&self, folder: &Path, manifest: &Manifest) -> Result<u64> {
        let path = folder.join(MANIFEST);
        let writing = async {
            fs::write(&path, encode(manifest)).await?;
            fs::File::open(&path).await?.sync_all().await?;
            fs::File::open(folder).await?.sync_all().await
        };
        writing.await.map_err(local(&path))?;
        Ok(manifest.files.values().sum())
    }

    pub(crate) async fn restore(&self, folder: &Path) -> Result<()> {
        let Streams { records, blobs, log, mailbox, .. } = &self.streams;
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
            self.upload(mailbox, folder, &manifest).await
        };
        restoring.await.map_err(|cause| {
            Error::Local(format!(
                "the restore is incomplete: {cause}. Keep the fleet stopped, run `proofmill purge`, and try again"
            ))
        })
    }

    /// The blobs that the store has chunks of.
    pub(crate) async fn blobs(&self) -> Result<Vec<Id>> {
        let (blobs, mut ids, mut offset) = (&self.streams.blobs, Vec::new(), 0);
        loop {
            let query = json!({ "subjects_filter": blobs.subject("*.0"), "offset": offset });
            let info: Value = self.api.call(&format!("STREAM.INFO.{}", blobs.name), query).await?;
            let page = info["state"]["subjects"].as_object().filter(|page| !page.is_empty());
            let Some(page) = page else { return Ok(ids) };
            let id = |subject: &String| blobs.tail(subject)?.strip_suffix(".0")?.parse::<Id>().ok();
            ids.extend(page.keys().filter_map(id));
            offset += page.len();
        }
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

fn local(path: &Path) -> impl Fn(io::Error) -> Error {
    move |cause| Error::Local(format!("cannot use {}: {cause}", path.display()))
}
