//! Removes backups, and then the objects that no other needs.

use std::{collections::HashMap, time::Duration};

use serde::Serialize;

use super::{
    bucket::{Bucket, Role},
    catalog::{self, CATALOG, MANIFESTS, manifest_name},
    create::now,
    directory,
    head::{HEAD, Head},
    lease::{Lease, Purpose},
    object::{self, FILES, LOG},
};
use crate::{Error, Result, disk};

// As many as S3 deletes in one request.
const BATCH: usize = 1000;

/// Which backups to remove. The first two rules count the backups of each source directory
/// separately, and never remove its last backup, nor the one that is being followed.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Expiry {
    /// All but this many of the most recent.
    KeepLast(usize),
    /// All but those made within this time.
    KeepWithin(Duration),
    /// Those of these ids, even if their manifests cannot be read.
    Backups(Vec<String>),
}

/// What an expiry has removed, or would.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct ExpireReport {
    /// The ids of the removed backups, oldest first.
    pub expired: Vec<String>,
    /// The ids of those that stay.
    pub kept: Vec<String>,
    /// The objects that no kept backup needs, with those that unfinished backups have left.
    pub dropped_objects: u64,
    /// The size of those objects and of the manifests.
    pub dropped_bytes: u64,
}

pub(super) fn expire(bucket: &Bucket, expiry: &Expiry) -> Result<ExpireReport> {
    directory::check_may_have_backups(bucket)?;
    let lease = Lease::take(bucket, Purpose::Expiry)?;
    let head = Head::read_if_sound(bucket)?;
    let (report, objects) = plan(bucket, expiry, head.as_ref(), &|| lease.keep())?;
    let manifests: Vec<_> = report.expired.iter().map(|id| manifest_name(id)).collect();
    let delete = |names: &[String]| {
        names.chunks(BATCH).try_for_each(|batch| {
            lease.keep()?;
            bucket.delete(batch, Role::UnderLease(&|| lease.check()))
        })
    };
    // In this order, an interruption leaves nothing that names what is gone.
    if let Some(head) = head.filter(|_| !report.expired.is_empty()) {
        let role = Role::UnderLease(&|| lease.check());
        if let Some(newest) = report.kept.last() {
            catalog::write(bucket, &report.kept, role)?;
            if report.expired.contains(&head.manifest) {
                Head::of(newest, &catalog::manifest(bucket, newest)??).write(bucket, role)?;
            }
        } else {
            delete(&[HEAD.into(), CATALOG.into()])?;
        }
    }
    delete(&manifests)?;
    if let Some(directory) = bucket.directory().filter(|_| !manifests.is_empty()) {
        disk::sync_dir(&directory.join(MANIFESTS))?;
    }
    delete(&objects)?;
    delete(&lease.stale)?;
    lease.check()?;
    for folder in [FILES, LOG] {
        object::remove_partial_files(bucket, folder, object::is_ours)?;
    }
    Ok(report)
}

pub(super) fn preview(bucket: &Bucket, expiry: &Expiry) -> Result<ExpireReport> {
    directory::check_may_have_backups(bucket)?;
    bucket.check_writable()?;
    let head = Head::read_if_sound(bucket)?;
    Ok(plan(bucket, expiry, head.as_ref(), &|| Ok(()))?.0)
}

/// Also returns the names of the objects that go.
fn plan(
    bucket: &Bucket,
    expiry: &Expiry,
    head: Option<&Head>,
    between_steps: &dyn Fn() -> Result<()>,
) -> Result<(ExpireReport, Vec<String>)> {
    let manifests = catalog::manifests(bucket)?;
    let named = match expiry {
        Expiry::KeepLast(0) => {
            let advice = "keep at least one backup; to remove the last one, name it";
            return Err(Error::invalid_options(advice));
        }
        Expiry::Backups(ids) => &ids[..],
        _ => &[],
    };
    if let Some(unknown) = named.iter().find(|id| manifests.iter().all(|it| it.id != **id)) {
        return Err(catalog::no_such_backup(bucket, unknown));
    }

    let (mut report, mut unneeded) = (ExpireReport::default(), object::list(bucket)?);
    let mut seen = HashMap::<String, usize>::new();
    for listed in manifests.into_iter().rev() {
        between_steps()?;
        let mut goes = named.contains(&listed.id);
        if !goes {
            // Without its manifest, nothing tells which objects a backup needs.
            let manifest = catalog::manifest(bucket, &listed.id)?.map_err(|error| match error {
                Error::Corrupt { path, detail } => Error::corrupt(
                    path,
                    format!("{detail}; expire it first, with --backup {}", listed.id),
                ),
                other => other,
            })?;
            let newer = seen.entry(manifest.source.clone()).or_default();
            goes = match expiry {
                _ if head.is_some_and(|head| head.manifest == listed.id) => false,
                Expiry::KeepLast(count) => *newer >= *count,
                Expiry::KeepWithin(age) => {
                    *newer > 0 && now().saturating_sub(manifest.created) >= age.as_secs()
                }
                Expiry::Backups(_) => false,
            };
            *newer += 1;
            if !goes {
                for (name, _) in manifest.objects() {
                    unneeded.remove(&name);
                }
            }
        }
        report.dropped_bytes += if goes { listed.stat.len } else { 0 };
        if goes { &mut report.expired } else { &mut report.kept }.push(listed.id);
    }
    report.expired.reverse();
    report.kept.reverse();
    report.dropped_objects = unneeded.len() as u64;
    report.dropped_bytes += unneeded.values().map(|stat| stat.len).sum::<u64>();
    Ok((report, unneeded.into_keys().collect()))
}
