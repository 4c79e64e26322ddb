//! Keeps an expiry from deleting objects that a running backup counts on.
//!
//! Each writes its lease and then looks for the other's. Listings show every finished write, so
//! at least one sees the other and gives way. That needs no conditional write.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use object_store::{ObjectStoreExt, PutPayload};
use parking_lot::Mutex;
use tokio::task::JoinHandle;

use super::Bucket;
use crate::{Error, Result};

const LEASES: &str = "leases";

const RENEW_EVERY: Duration = Duration::from_secs(30);
/// Others ignore a lease this old. Its holder gives up at half of that.
const LIFETIME: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Backup,
    Expiry,
}

impl Purpose {
    fn prefix(self) -> &'static str {
        match self {
            Self::Backup => "backup-",
            Self::Expiry => "expiry-",
        }
    }
}

/// When the lease was last written. The wall clock also counts the time that a machine sleeps.
#[derive(Clone, Copy)]
struct Renewed(SystemTime);

impl Renewed {
    fn holds_at(self, now: SystemTime) -> bool {
        now.duration_since(self.0).unwrap_or_default() < LIFETIME / 2
    }

    /// A lease that has lapsed stays so: the other side may have come and gone.
    fn renew(&mut self, sent: SystemTime, answered: SystemTime) {
        if self.holds_at(answered) {
            self.0 = sent;
        }
    }
}

pub(super) struct Lease<'a> {
    bucket: &'a Bucket,
    name: String,
    renewed: Arc<Mutex<Renewed>>,
    renewer: JoinHandle<()>,
    /// The leases of processes that have died.
    pub stale: Vec<String>,
}

impl<'a> Lease<'a> {
    pub(super) fn take(bucket: &'a Bucket, purpose: Purpose) -> Result<Self> {
        let own = format!("{}{:016x}", purpose.prefix(), fastrand::Rng::new().u64(..));
        let name = format!("{LEASES}/{own}");
        let renewed = Arc::new(Mutex::new(Renewed(SystemTime::now())));
        bucket.put(&name, Vec::new())?;

        let (store, key, shared) = (bucket.store.clone(), bucket.key(&name), renewed.clone());
        let renewer = bucket.runtime.handle.spawn(async move {
            loop {
                tokio::time::sleep(RENEW_EVERY).await;
                let sent = SystemTime::now();
                if store.put(&key, PutPayload::new()).await.is_ok() {
                    shared.lock().renew(sent, SystemTime::now());
                }
            }
        });
        let mut lease = Self { bucket, name, renewed, renewer, stale: Vec::new() };

        let leases = bucket.list(LEASES)?;
        // Ages are taken by the store's clock alone.
        let now = leases.get(&own).ok_or_else(|| lease.lost())?.modified;
        for (other, stat) in leases.iter().filter(|(other, _)| **other != own) {
            let mut purposes = [Purpose::Backup, Purpose::Expiry].into_iter();
            let Some(theirs) = purposes.find(|kind| other.starts_with(kind.prefix())) else {
                continue;
            };
            let name = format!("{LEASES}/{other}");
            if now.duration_since(stat.modified).unwrap_or_default() > LIFETIME {
                lease.stale.push(name);
            } else if purpose == Purpose::Expiry || theirs == Purpose::Expiry {
                let work = if theirs == Purpose::Backup { "a backup" } else { "an expiry" };
                return Err(Error::BackupBusy { work, lease: bucket.url_of(&name) });
            }
        }
        Ok(lease)
    }

    /// Call it before each step that relies on the lease.
    pub(super) fn check(&self) -> Result<()> {
        if self.renewed.lock().holds_at(SystemTime::now()) { Ok(()) } else { Err(self.lost()) }
    }

    fn lost(&self) -> Error {
        Error::BackupStore {
            action: "keep the lease",
            url: self.bucket.url_of(&self.name),
            cause: "it could not be renewed in time".into(),
            advice: "run the command again",
        }
    }
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        self.renewer.abort();
        let _ = self.bucket.runtime.wait(&mut self.renewer);
        if let Err(error) = self.bucket.delete(std::slice::from_ref(&self.name)) {
            tracing::warn!(%error, "cannot release a lease; it expires in 10 minutes");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lapsed_lease_is_not_revived() {
        let at = |seconds| SystemTime::UNIX_EPOCH + Duration::from_secs(seconds);
        let mut renewed = Renewed(at(0));
        renewed.renew(at(200), at(201));
        assert!(renewed.holds_at(at(499)) && !renewed.holds_at(at(500)));
        renewed.renew(at(490), at(510));
        assert!(!renewed.holds_at(at(510)));
    }
}
