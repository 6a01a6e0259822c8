//! A watch whose replay is read a page at a time, so that it never holds all the records.

use futures_util::{StreamExt, TryStreamExt, future, stream};
use tokio::sync::mpsc;

use super::writer::{Writer, closed};
use crate::{Error, Event, Filter, Watch};

const PAGE: usize = 256;

/// A record that is written before its page is read comes with the later writes, ahead of `CaughtUp`.
pub(super) fn watch(writer: Writer, filters: Vec<Filter>) -> Watch {
    let (sender, mut receiver) = mpsc::unbounded_channel();
    let last_sender = sender.clone();
    let listing = writer.run(move |tables| tables.watch(filters, sender));
    let opening = async move {
        let start = (writer, listing.await?.into_iter(), last_sender);
        let pages = stream::try_unfold(start, |(writer, mut listed, sender)| async move {
            let page: Vec<_> = listed.by_ref().take(PAGE).collect();
            if page.is_empty() {
                let ending = writer.run(move |tables| {
                    tables.catch_up(sender);
                    Ok(())
                });
                return ending.await.map(|()| None);
            }
            let entries = writer.run(move |tables| tables.unchanged(&page)).await?;
            let events = stream::iter(entries).map(|entry| Ok(Event::Put(entry)));
            Ok(Some((events, (writer, listed, sender))))
        });
        let later = stream::poll_fn(move |context| {
            receiver.poll_recv(context).map(|event| Some(event.ok_or_else(closed)))
        });
        let reset = stream::once(future::ok(Event::Reset));
        Ok::<_, Error>(reset.chain(pages.try_flatten()).chain(later))
    };
    stream::once(opening).try_flatten().boxed()
}
