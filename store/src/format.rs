//! The label on a store: whose it is, and in which format its records are written.
//!
//! A process stops at a record that is newer than it reads. Every process reads the label first, so
//! the move to a new format is one write.

use crate::envelope::{Header, OLDEST_FORMAT, encode_as};
use crate::label::Label;
use crate::{Error, FORMAT, Record, Records, Result};

/// Checks that the store is the pipeline `name`'s, and labels it if nobody has.
pub async fn check_label(records: &Records, name: &str, read_only: bool) -> Result<()> {
    // Reading comes first, so that a store that is full can still be looked at.
    match records.read(&Label::sole()).await? {
        Some(Label { pipeline, .. }) if pipeline != name => {
            Err(Error::Unusable(format!("the store holds the pipeline `{pipeline}`, not `{name}`")))
        }
        _ if read_only => Ok(()),
        Some(Label { identity: Some(_), .. }) => Ok(()),
        Some(_) => {
            relabel(records, |label, _| _ = label.identity.get_or_insert(records.new_id())).await
        }
        None => {
            let label = Label { pipeline: name.to_owned(), identity: Some(records.new_id()) };
            records.create(&Label::sole(), &label).await?;
            Box::pin(check_label(records, name, true)).await
        }
    }
}

/// The format that the fleet writes.
pub async fn current(records: &Records) -> Result<u32> {
    let label = records.entry(&Label::sole()).await?;
    Ok(label.map_or(OLDEST_FORMAT, |label| Header::of(&label.value).format))
}

/// Has the fleet write the newest format.
pub async fn move_up(records: &Records) -> Result<()> {
    relabel(records, |_, format| *format = FORMAT).await?;
    tracing::info!("the fleet now writes format {FORMAT}");
    Ok(())
}

/// Makes this another store to every process that knew it, as a restore must.
pub async fn renew_identity(records: &Records) -> Result<()> {
    let identity = Some(records.new_id());
    relabel(records, |label, _| label.identity = identity).await
}

/// As [`Records::modify`], but for the envelope too.
async fn relabel(records: &Records, step: impl Fn(&mut Label, &mut u32)) -> Result<()> {
    let key = Label::sole();
    while let Some(entry) = records.entry(&key).await? {
        let (mut label, mut format) = (entry.decode()?, Header::of(&entry.value).format);
        step(&mut label, &mut format);
        let value = encode_as(format, &label);
        let write = || records.store().update(&key, value.clone(), entry.revision);
        if value == entry.value || records.with_retry(write).await?.is_some() {
            break;
        }
    }
    Ok(())
}
