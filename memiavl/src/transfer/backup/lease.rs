//! Keeps an expiry from deleting objects that a running backup counts on.
//!
//! Each writes its lease and then looks for the other's. Listings show every finished write, so
//! at least one sees the other and gives way. That needs no conditional write.

use std::{
    sync::{Arc, atomic::Ordering},
    thread::{self, JoinHandle},
    time::{Duration, Instant, SystemTime},
};

use parking_lot::Mutex;

use super::bucket::{Bucket, Role};
use crate::{Error, Result};

pub(super) const LEASES: &str = "leases";

const RENEW_EVERY: Duration = Duration::from_secs(30);
/// Others ignore a lease this old. Its holder gives up at half of that.
const LIFETIME: Duration = Duration::from_secs(600);
/// How long an expiry waits for a follower's backup, which is mostly short and comes unannounced.
const PATIENCE: Duration = Duration::from_secs(60);
const LOOK_EVERY: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Backup,
    /// A backup that is tried again by itself.
    Following,
    Expiry,
}

impl Purpose {
    fn prefix(self) -> &'static str {
        match self {
            Self::Backup => "backup-",
            Self::Following => "backup-following-",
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

/// Writes the lease again and again.
struct Renewal {
    /// With a cancellation of its own: the lease must hold until the call's last answer has come.
    bucket: Bucket,
    name: String,
    every: Duration,
    last_try: Mutex<Instant>,
    renewed: Mutex<Renewed>,
}

impl Renewal {
    fn run_if_due(&self, bucket: &Bucket) {
        let due = self.last_try.try_lock().filter(|last_try| last_try.elapsed() >= self.every);
        let Some(mut last_try) = due else { return };
        let sent = SystemTime::now();
        *last_try = Instant::now();
        match bucket.put(&self.name, Vec::new(), Role::Lease) {
            Ok(()) => self.renewed.lock().renew(sent, SystemTime::now()),
            Err(Error::Cancelled) => {}
            Err(error) => tracing::warn!(%error, "cannot renew the lease yet"),
        }
    }

    fn run_until_cancelled(&self) {
        while !self.bucket.is_cancelled() {
            let waited = self.last_try.lock().elapsed();
            thread::park_timeout(self.every.saturating_sub(waited));
            self.run_if_due(&self.bucket);
        }
    }
}

pub(super) struct Lease<'a> {
    bucket: &'a Bucket,
    renewal: Arc<Renewal>,
    /// `None` if no thread was to be had.
    renewer: Option<JoinHandle<()>>,
    /// The leases of processes that have died.
    pub stale: Vec<String>,
}

impl<'a> Lease<'a> {
    pub(super) fn take(bucket: &'a Bucket, purpose: Purpose) -> Result<Self> {
        Self::take_within(bucket, purpose, PATIENCE)
    }

    /// It holds no lease while it waits, because the other may have been killed and started again.
    fn take_within(bucket: &'a Bucket, purpose: Purpose, patience: Duration) -> Result<Self> {
        let (started, following) = (Instant::now(), Purpose::Following.prefix());
        let is_followers =
            |url: &str| url.rsplit('/').next().is_some_and(|it| it.starts_with(following));
        loop {
            match Self::take_renewing(bucket, purpose, RENEW_EVERY) {
                Err(Error::BackupBusy { lease, .. })
                    if is_followers(&lease) && started.elapsed() < patience =>
                {
                    bucket.sleep(LOOK_EVERY);
                }
                taken => return taken,
            }
        }
    }

    fn take_renewing(bucket: &'a Bucket, purpose: Purpose, every: Duration) -> Result<Self> {
        bucket.check_writable()?;
        bucket.check_cancelled()?;
        let own = format!("{}{:016x}", purpose.prefix(), fastrand::Rng::new().u64(..));
        let name = format!("{LEASES}/{own}");
        let (last_try, renewed) = (Instant::now().into(), Renewed(SystemTime::now()).into());
        if let Err(error) = bucket.put(&name, Vec::new(), Role::Lease) {
            // Perhaps only the answer was lost.
            let _ = bucket.delete(&[name], Role::Cleanup);
            return Err(error);
        }

        let renewal =
            Renewal { bucket: bucket.with_own_cancellation(), name, every, last_try, renewed };
        let renewal = Arc::new(renewal);
        let (shared, thread) =
            (renewal.clone(), thread::Builder::new().name("memiavl-lease".into()));
        let renewer = thread.spawn(move || shared.run_until_cancelled()).ok();
        let mut lease = Self { bucket, renewal, renewer, stale: Vec::new() };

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

    /// Call it between the steps of long work. It fails if the call is cancelled, and renews the
    /// lease if no thread does.
    pub(super) fn keep(&self) -> Result<()> {
        if self.renewer.is_none() {
            self.renewal.run_if_due(self.bucket);
        }
        self.bucket.check_cancelled()
    }

    /// Call it before each step that relies on the lease.
    pub(super) fn check(&self) -> Result<()> {
        let holds = self.renewal.renewed.lock().holds_at(SystemTime::now());
        if holds { Ok(()) } else { Err(self.lost()) }
    }

    fn stop_renewer(&mut self) {
        self.renewal.bucket.cancelled.store(true, Ordering::Release);
        if let Some(renewer) = self.renewer.take() {
            renewer.thread().unpark();
            let _ = renewer.join();
        }
    }

    fn lost(&self) -> Error {
        Error::BackupStore {
            action: "keep the lease",
            url: self.bucket.url_of(&self.renewal.name),
            cause: "it could not be renewed in time".into(),
            advice: "run the command again",
        }
    }
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        self.stop_renewer();
        let name = std::slice::from_ref(&self.renewal.name);
        if let Err(error) = self.bucket.delete(name, Role::Cleanup) {
            tracing::warn!(%error, "cannot release a lease; it expires in 10 minutes");
        }
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;
    use crate::transfer::backup::connect::connect;

    #[test]
    fn lease_is_renewed_by_its_thread_or_else_between_steps_and_after_a_failure() {
        let dir = tempfile::tempdir().unwrap();
        let bucket = connect(&format!("file://{}", dir.path().display()), &[]).unwrap();
        let mut lease = Lease::take_renewing(&bucket, Purpose::Backup, Duration::ZERO).unwrap();
        let renewal = lease.renewal.clone();
        let (taken, folder) = (renewal.renewed.lock().0, dir.path().join(LEASES));
        while renewal.renewed.lock().0 == taken {
            thread::yield_now();
        }

        lease.stop_renewer();
        let before = renewal.renewed.lock().0;
        fs::remove_dir_all(&folder).unwrap();
        fs::write(&folder, "in the way").unwrap();
        lease.keep().unwrap();
        assert_eq!(renewal.renewed.lock().0, before);
        fs::remove_file(&folder).unwrap();
        lease.keep().unwrap();
        assert!(renewal.renewed.lock().0 > before && dir.path().join(&renewal.name).exists());
        drop(lease);
        assert_eq!(fs::read_dir(folder).unwrap().count(), 0);
    }

    #[test]
    fn expiry_waits_for_a_follower_until_its_patience_ends() {
        let dir = tempfile::tempdir().unwrap();
        let bucket = connect(&format!("file://{}", dir.path().display()), &[]).unwrap();
        let following = Lease::take(&bucket, Purpose::Following).unwrap();
        let expiry = |patience| Lease::take_within(&bucket, Purpose::Expiry, patience);
        assert!(matches!(expiry(LOOK_EVERY), Err(Error::BackupBusy { work: "a backup", .. })));
        thread::scope(|scope| {
            let waiting = scope.spawn(|| expiry(Duration::MAX).map(drop));
            thread::sleep(LOOK_EVERY);
            assert!(!waiting.is_finished());
            drop(following);
            waiting.join().unwrap().unwrap();
        });
    }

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
