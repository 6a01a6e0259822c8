//! Creating streams that fit the account.

use async_nats::jetstream::{self, ErrorCode};
use proofmill_pipeline::file::Delivery;
use serde_json::Value;

use super::account::{Account, Allowance, LEAST_STREAM_BYTES, Needs};
use super::api::{Api, StreamInfo, refusal};
use super::leaf;
use super::streams::{Streams, configure};
use crate::error::{Error, Result};

/// Where each stream must have a size, it takes so many 32nds of the free storage, in the order of
/// [`Streams::all`]. A quarter is left to the history and to others.
const SHARES: [u64; 4] = [4, 2, 6, 12];
/// Gives the smallest share [`LEAST_STREAM_BYTES`].
pub(crate) const LEAST_STORAGE: u64 = LEAST_STREAM_BYTES * 16;
/// What counts as free in an account that demands sizes and has no limit.
const USUAL_STORAGE: u64 = 32 << 30;

/// Creates those of `streams` that are missing. Others may be doing the same.
pub(crate) async fn missing(
    api: &Api,
    streams: &Streams,
    delivery: &Delivery,
    replicas: Option<usize>,
) -> Result<()> {
    // In this order, no stream is counted both as there and as missing.
    let account = Account::read(api).await?;
    let found = streams.find(api).await?;
    if !account.has_message_lifetimes() {
        return Err(Error::Unusable(format!(
            "the NATS servers of {} are older than 2.11, which proofmill needs",
            api.place()
        )));
    }
    if streams.all().iter().zip(&found).any(|(it, info)| info.is_none() && *it == &streams.records)
    {
        leaf::check_first(api, &streams.records).await?;
    }
    let given = replicas.or(found.iter().flatten().map(StreamInfo::replicas).next());
    let usual = usual_replicas(api, &account);
    if given.is_none() && usual == 1 && api.is_clustered() && api.has_own_jetstream() {
        tracing::warn!("the NATS account has no storage for three replicas, so streams get one");
    }
    let create = async |replicas| {
        let allowance = account.allowance(replicas);
        check_room(&allowance, &found)?;
        let all = streams.configs(delivery).into_iter().zip(SHARES).zip(&found);
        let mut missing: Vec<_> =
            all.filter(|(_, info)| info.is_none()).map(|(it, _)| it).collect();
        missing.iter_mut().for_each(|(config, _)| config["num_replicas"] = replicas.into());
        create_all(api, &missing, &allowance, share_size(&allowance, &found)).await
    };
    // Only trying tells whether the servers behind a leaf node are a cluster.
    let replicas = given.unwrap_or(usual);
    if create(replicas).await? || (given.is_none() && create(1).await?) {
        return Ok(());
    }
    Err(Error::Unusable(format!(
        "a single NATS server cannot keep {replicas} replicas: pass --replicas 1"
    )))
}

/// Three, unless the streams' server is known to be single or the account has no room for so many.
pub(crate) fn usual_replicas(api: &Api, account: &Account) -> usize {
    let is_single = api.has_own_jetstream() && !api.is_clustered();
    if is_single || account.allowance(3).storage == Some(0) { 1 } else { 3 }
}

fn check_room(allowance: &Allowance, found: &[Option<StreamInfo>]) -> Result<()> {
    let reserves = allowance.needs_max_bytes && found.iter().all(Option::is_none);
    let needs = Needs {
        streams: found.iter().filter(|info| info.is_none()).count() as u64,
        storage: if reserves { allowance.storage_taken + LEAST_STORAGE } else { 1 },
        consumers: 1,
    };
    allowance.against(&needs).iter().find(|limit| !limit.is_met()).map_or(Ok(()), |limit| {
        Err(Error::Unusable(format!("the NATS account is too small ({limit}): {}", limit.fix)))
    })
}

/// The bytes of one share, if streams must have sizes.
fn share_size(allowance: &Allowance, found: &[Option<StreamInfo>]) -> Option<u64> {
    // Whoever created the first stream has chosen for all of them.
    let mut found = found.iter().zip(SHARES);
    let chosen = found.find_map(|(info, shares)| Some(info.as_ref()?.limit("max_bytes")? / shares));
    let free = allowance.storage.map(|storage| storage.saturating_sub(allowance.storage_taken));
    allowance.needs_max_bytes.then(|| chosen.unwrap_or(free.unwrap_or(USUAL_STORAGE) / 32))
}

/// Gives `false` if the server is single, and so cannot keep the replicas.
async fn create_all(
    api: &Api,
    streams: &[(Value, u64)],
    allowance: &Allowance,
    mut share_size: Option<u64>,
) -> Result<bool> {
    let (mut next, mut created) = (0, 0);
    while let Some((config, shares)) = streams.get(next) {
        let (name, mut sized) = (config["name"].as_str().unwrap_or_default(), config.clone());
        if let Some(share_size) = share_size {
            let size = share_size.saturating_mul(*shares).max(LEAST_STREAM_BYTES);
            sized["max_bytes"] = size.min(allowance.stream_bytes.unwrap_or(size)).into();
        }
        let verb = if next < created { "UPDATE" } else { "CREATE" };
        let Err(error) = configure(api, verb, sized).await? else {
            (next, created) = (next + 1, created.max(next + 1));
            continue;
        };
        return Err(match error.error_code() {
            ErrorCode::STREAM_REPLICAS_NOT_SUPPORTED => return Ok(false),
            code if code == ErrorCode::STREAM_NAME_EXIST || api.info(name).await?.is_some() => {
                Error::Unavailable(format!("another process is creating {name}"))
            }
            // The servers' own limits are told to no account. All the new streams shrink alike.
            _ if lacks_room(&error) && share_size > Some(LEAST_STORAGE / 32) => {
                (share_size, next) = (share_size.map(|size| size / 2), 0);
                continue;
            }
            _ if lacks_room(&error) => Error::Unusable(format!(
                "NATS has no room for the stream {name}: raise the storage of the account and of \
                 its servers ({error})"
            )),
            ErrorCode::CLUSTER_NO_PEERS => Error::Unavailable(format!(
                "the NATS cluster has too few servers for {} replicas: start more, or pass --replicas",
                config["num_replicas"]
            )),
            _ => refusal(name, &error),
        });
    }
    Ok(true)
}

fn lacks_room(error: &jetstream::Error) -> bool {
    let code = error.error_code();
    matches!(code, ErrorCode::STORAGE_RESOURCES_EXCEEDED | ErrorCode::INSUFFICIENT_RESOURCES)
        || (code == ErrorCode::CLUSTER_NO_PEERS
            && error.to_string().contains("insufficient storage"))
}
