//! Blocking requests for the objects below one URL. They ride out an outage, and can be cancelled.

use std::{
    collections::BTreeMap,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    thread,
    time::{Duration, Instant, SystemTime},
};

use futures_util::{StreamExt, stream};
use object_store::{
    Attribute, Attributes, ObjectStore, PutPayload, aws::AmazonS3, http::HttpStore,
    local::LocalFileSystem, path::Path as Key,
};

use super::{
    retry::{self, with_root_cause},
    runtime::{Runtime, TICK},
};
use crate::{Error, Result};

/// How long a cancelled call still waits for a request about its lease, or for a cleanup.
const GRACE: Duration = Duration::from_secs(3);
/// For a cleanup once the call is cancelled, or has waited out an outage in vain.
const LAST_ATTEMPTS: u32 = 2;
/// For the status 403 from a web server. S3 gives that for a missing object, unless it may be listed.
const FORBIDDEN_OR_MISSING: &str = "a bucket without a listing answers so for a missing object too; \
                                    check the URL and its permissions, or try again";

/// Whether a web server has refused an object that it may just not have.
pub(super) fn may_be_missing(error: &Error) -> bool {
    matches!(error, Error::BackupStore { advice: FORBIDDEN_OR_MISSING, .. })
}

#[derive(Clone)]
pub(super) struct Bucket {
    pub url: String,
    pub backend: Backend,
    prefix: Key,
    /// Once it is set, requests fail with [`Error::Cancelled`].
    pub cancelled: Arc<AtomicBool>,
    /// The bytes of all downloads.
    pub received: Arc<AtomicU64>,
    outage: Arc<Outage>,
}

#[derive(Clone)]
pub(super) enum Backend {
    Directory {
        path: PathBuf,
        files: LocalFileSystem,
    },
    S3(AmazonS3, Network),
    /// It can only be read, and lists nothing.
    Web(Arc<HttpStore>, Network),
}

#[derive(Clone)]
pub(super) struct Network {
    pub runtime: Arc<Runtime>,
    pub attempts: u32,
}

/// What has happened since the last request that succeeded.
#[derive(Default)]
struct Outage {
    is_reported: AtomicBool,
    has_outlasted_a_request: AtomicBool,
}

/// What a request is for, which decides what a cancellation does to it.
#[derive(Clone, Copy)]
pub(super) enum Role<'a> {
    /// It is dropped at once.
    Transfer,
    /// It gets a moment to end, so that the lease is not written after its removal.
    Lease,
    /// It is safe only under a lease, so that is checked before each attempt, and held until the
    /// answer comes.
    UnderLease(&'a dyn Fn() -> Result<()>),
    /// It is sent all the same.
    Cleanup,
}

/// What a listing says of an object.
#[derive(Clone, Copy)]
pub(super) struct Stat {
    pub len: u64,
    /// By the store's clock.
    pub modified: SystemTime,
}

impl Bucket {
    pub(super) fn new(url: String, backend: Backend, prefix: Key) -> Self {
        let (cancelled, received, outage) = Default::default();
        Self { url, backend, prefix, cancelled, received, outage }
    }

    pub(super) fn store(&self) -> &dyn ObjectStore {
        match &self.backend {
            Backend::Directory { files, .. } => files,
            Backend::S3(client, _) => client,
            Backend::Web(client, _) => &**client,
        }
    }

    /// The same bucket, for work that is cancelled apart from this one's.
    pub(super) fn with_own_cancellation(&self) -> Self {
        Self { cancelled: Arc::default(), ..self.clone() }
    }

    fn network(&self) -> Option<&Network> {
        match &self.backend {
            Backend::Directory { .. } => None,
            Backend::S3(_, network) | Backend::Web(_, network) => Some(network),
        }
    }

    pub(super) fn is_web(&self) -> bool {
        matches!(self.backend, Backend::Web(..))
    }

    pub(super) fn check_writable(&self) -> Result<()> {
        let advice = "can only be read; name the directory or the bucket that it serves";
        match self.is_web() {
            true => Err(Error::invalid_options(format!("{} {advice}", self.url))),
            false => Ok(()),
        }
    }

    /// Whether the last request has failed for a reason that may pass.
    pub(super) fn is_out(&self) -> bool {
        self.outage.has_outlasted_a_request.load(Ordering::Relaxed)
    }

    /// Where the objects are, if they are files.
    pub(super) fn directory(&self) -> Option<&PathBuf> {
        match &self.backend {
            Backend::Directory { path, .. } => Some(path),
            _ => None,
        }
    }

    pub(super) fn key(&self, name: &str) -> Key {
        name.split('/').fold(self.prefix.clone(), Key::join)
    }

    /// The URL of an object, for messages.
    pub(super) fn url_of(&self, name: &str) -> String {
        format!("{}/{name}", self.url)
    }

    pub(super) fn is_cancelled(&self) -> bool {
        self.cancelled.load(Ordering::Acquire)
    }

    pub(super) fn check_cancelled(&self) -> Result<()> {
        if self.is_cancelled() { Err(Error::Cancelled) } else { Ok(()) }
    }

    /// The objects right within `folder`, by their names there.
    pub(super) fn list(&self, folder: &str) -> Result<BTreeMap<String, Stat>> {
        let key = self.key(folder);
        let list = async || self.store().list_with_delimiter(Some(&key)).await;
        let objects = self.send("list", folder, Role::Transfer, list)?.objects;
        let named = objects.into_iter().filter_map(|object| {
            let stat = Stat { len: object.size, modified: object.last_modified.into() };
            Some((object.location.filename()?.to_owned(), stat))
        });
        Ok(named.collect())
    }

    /// The object appears whole or not at all.
    pub(super) fn put(&self, name: &str, bytes: Vec<u8>, role: Role<'_>) -> Result<()> {
        self.put_with(name, bytes, role, Attributes::new())
    }

    /// The same for an object that changes, and that a CDN must not keep. Returns its length.
    pub(super) fn replace(&self, name: &str, bytes: Vec<u8>, role: Role<'_>) -> Result<u64> {
        let len = bytes.len() as u64;
        let uncached = self.network().map(|_| (Attribute::CacheControl, "no-cache"));
        self.put_with(name, bytes, role, uncached.into_iter().collect()).map(|()| len)
    }

    fn put_with(
        &self,
        name: &str,
        bytes: Vec<u8>,
        role: Role<'_>,
        attributes: Attributes,
    ) -> Result<()> {
        let (key, bytes) = (self.key(name), PutPayload::from(bytes));
        let put =
            async || self.store().put_opts(&key, bytes.clone(), attributes.clone().into()).await;
        self.send("write", name, role, put).map(drop)
    }

    /// An error names the first of them.
    pub(super) fn delete(&self, names: &[String], role: Role<'_>) -> Result<()> {
        let Some(first) = names.first() else { return Ok(()) };
        self.send("delete", first, role, async || {
            let keys: Vec<_> = names.iter().map(|name| Ok(self.key(name))).collect();
            let deleted = self.store().delete_stream(stream::iter(keys).boxed());
            deleted.collect::<Vec<_>>().await.into_iter().try_for_each(|result| match result {
                Ok(_) | Err(object_store::Error::NotFound { .. }) => Ok(()),
                Err(error) => Err(error),
            })
        })
    }

    /// Makes attempts at `request` until one succeeds, or another is of no use.
    pub(super) fn send<T>(
        &self,
        action: &'static str,
        name: &str,
        role: Role<'_>,
        mut request: impl AsyncFnMut() -> object_store::Result<T>,
    ) -> Result<T> {
        let (started, mut failed) = (Instant::now(), 0);
        loop {
            match role {
                Role::Cleanup => {}
                Role::Transfer | Role::Lease => self.check_cancelled()?,
                Role::UnderLease(check) => self.check_cancelled().and_then(|()| check())?,
            }
            let cause = match self.wait(role, request())? {
                Ok(answer) => {
                    self.outage.is_reported.store(false, Ordering::Relaxed);
                    self.outage.has_outlasted_a_request.store(false, Ordering::Relaxed);
                    return Ok(answer);
                }
                Err(cause) => cause,
            };
            let error = self.failed(action, name, &cause);
            if !retry::may_pass(&cause) {
                return Err(error);
            }
            failed += 1;
            let Some(pause) = retry::pause(failed, self.attempts(role), started.elapsed()) else {
                self.outage.has_outlasted_a_request.store(true, Ordering::Relaxed);
                return Err(error);
            };
            // A wrong endpoint looks like an outage, and the operator should not wait to hear of it.
            match self.outage.is_reported.swap(true, Ordering::Relaxed) {
                false => tracing::warn!("{error}; trying again"),
                true => tracing::info!(failed, "{error}; trying again"),
            }
            self.sleep(pause);
        }
    }

    fn attempts(&self, role: Role<'_>) -> u32 {
        let attempts = self.network().map_or(1, |network| network.attempts);
        match role {
            Role::Cleanup if self.is_cancelled() || self.is_out() => attempts.min(LAST_ATTEMPTS),
            _ => attempts,
        }
    }

    fn wait<T>(&self, role: Role<'_>, attempt: impl Future<Output = T>) -> Result<T> {
        // Without a runtime, `object_store` works on a directory's files on the calling thread.
        let Some(Network { runtime, .. }) = self.network() else {
            return Ok(pollster::block_on(attempt));
        };
        let grace = match role {
            Role::Transfer => Duration::ZERO,
            Role::Lease | Role::Cleanup => GRACE,
            Role::UnderLease(_) => Duration::MAX,
        };
        let mut cancelled_at = None;
        let gives_up = || {
            self.is_cancelled() && cancelled_at.get_or_insert_with(Instant::now).elapsed() >= grace
        };
        runtime.wait(attempt, gives_up).ok_or(Error::Cancelled)
    }

    /// Ends early if the call is cancelled.
    pub(super) fn sleep(&self, time: Duration) {
        let started = Instant::now();
        while started.elapsed() < time && !self.is_cancelled() {
            thread::sleep(TICK.min(time.saturating_sub(started.elapsed())));
        }
    }

    fn failed(&self, action: &'static str, name: &str, error: &object_store::Error) -> Error {
        let cause = with_root_cause(error);
        let advice = match self.backend {
            Backend::Directory { .. } => "check the directory's permissions and free space",
            Backend::Web(..) if matches!(error, object_store::Error::PermissionDenied { .. }) => {
                FORBIDDEN_OR_MISSING
            }
            Backend::Web(..) => "check the URL and the network, or try another mirror",
            Backend::S3(..) => {
                "check the bucket, the network, and AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY, \
                 AWS_REGION and AWS_ENDPOINT_URL"
            }
        };
        Error::BackupStore { action, url: self.url_of(name), cause, advice }
    }
}
